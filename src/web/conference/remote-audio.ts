import type { Call, RemoteTrack } from '../client/index.ts';
import { find } from '../common/dom.ts';

/** Plays a call's audio, and offers a button if the browser wants a click first. */
export function playRemoteAudio(call: Call): void {
  const players = new Map<RemoteTrack, HTMLAudioElement>();
  const button = find('#sound');
  const play = (player: HTMLAudioElement): void => {
    player.play().catch(({ name }: Error) => {
      if (name === 'NotAllowedError') button.hidden = false;
    });
  };
  button.onclick = () => {
    button.hidden = true;
    for (const player of players.values()) play(player);
  };
  call.on('track', (remote) => {
    if (remote.track.kind !== 'audio') return;
    const player = find('#voices').appendChild(new Audio());
    player.srcObject = new MediaStream([remote.track]);
    players.set(remote, player);
    play(player);
  });
  call.on('trackEnded', (remote) => {
    players.get(remote)?.remove();
    players.delete(remote);
  });
}
