// The browser's side of the `quality` study: one simulcast publisher, and one viewer that notes each picture.
window.study = (() => {
  const [publisher, viewer] = [new RTCPeerConnection(), new RTCPeerConnection()];
  const pictures = [];
  let watchingSince;

  async function offerOf(connection) {
    await connection.setLocalDescription();
    return connection.localDescription.sdp;
  }

  async function offerToPublish() {
    const media = await navigator.mediaDevices.getUserMedia({
      audio: { echoCancellation: false, noiseSuppression: false },
      video: { width: 960, height: 540 },
    });
    const layer = (rid, scaleResolutionDownBy) => ({ rid, scaleResolutionDownBy, scalabilityMode: 'L1T3' });
    const sendEncodings = [layer('low', 4), layer('middle', 2), layer('high', 1)];
    publisher.addTransceiver(media.getAudioTracks()[0], { direction: 'sendonly' });
    publisher.addTransceiver(media.getVideoTracks()[0], { direction: 'sendonly', sendEncodings });
    return offerOf(publisher);
  }

  function offerToWatch() {
    watchingSince = performance.now();
    const [audio, video] = ['audio', 'video'].map(
      (kind) => viewer.addTransceiver(kind, { direction: 'recvonly' }).receiver.track,
    );
    // Chromium decodes audio only while something plays it.
    const speaker = Object.assign(new Audio(), { srcObject: new MediaStream([audio]), autoplay: true });
    document.body.append(speaker);
    const write = (frame) => {
      pictures.push({ at: performance.now() - watchingSince, lines: frame.displayHeight });
      frame.close();
    };
    new MediaStreamTrackProcessor({ track: video }).readable.pipeTo(new WritableStream({ write }));
    return offerOf(viewer);
  }

  /** The viewer's pictures and statistics so far. Times are in ms since it began to join. */
  async function read() {
    const inbound = [...(await viewer.getStats()).values()].filter(({ type }) => type === 'inbound-rtp');
    const [audio = {}, video = {}] = ['audio', 'video'].map((kind) =>
      inbound.find((each) => each.kind === kind),
    );
    return { at: performance.now() - watchingSince, pictures, audio, video };
  }

  const taking = (connection) => (sdp) => connection.setRemoteDescription({ type: 'answer', sdp });
  return {
    publisher: { offer: offerToPublish, accept: taking(publisher) },
    viewer: { offer: offerToWatch, accept: taking(viewer) },
    read,
  };
})();
