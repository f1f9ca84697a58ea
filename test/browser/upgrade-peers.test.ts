// A drain under clients that know nothing of moves. With GAPS=N it runs in every room mode.
import { expect, test } from 'vitest';
import { eventually, SMALL, statsOf, useBrowser } from '../support/browser.ts';
import { startCluster } from '../support/cluster.ts';
import { until } from '../support/server.ts';
import { sipClient, startBaresip } from '../support/sip.ts';

const browser = useBrowser();
const MODES = process.env.GAPS ? ['translator', 'sfu', 'mixer'] : ['mixer'];

/** Calls a baresip phone as an application server would, and gives it a leg. `reinvite` passes an offer on. */
async function callPhone(weir, room: string, id: string, { tone, secure }) {
  const account = `answermode=auto${secure ? ';mediaenc=srtp-mand' : ''}`;
  const phone = await startBaresip(undefined, id, { tone, account });
  const sip = await sipClient(phone.sipPort);
  const dialog = await sip.invite(id);
  dialog.acknowledge((await weir.createLeg(room, { id, sdp: dialog.sdp, subscribe: [] })).sdp);
  const successes = () => sip.responses().filter((text) => text.startsWith('SIP/2.0 200'));
  async function reinvite(offer: string) {
    sip.send('INVITE', id, offer, successes()[0]);
    const ok = await until('a 200 OK', () => successes().find((text) => /^CSeq: 2 /m.test(text)));
    sip.send('ACK', id, '', ok);
    return ok.slice(ok.indexOf('\r\n\r\n') + 4);
  }
  return { ...phone, id, reinvite };
}

/** Chromium as a WHIP or WHEP client. The page has `pc` and `session`. */
async function httpClient(weir, protocol: string, room: string) {
  const page = await browser.blank(weir.url);
  const start = async ({ url, picture }) => {
    window.pc = new RTCPeerConnection({ bundlePolicy: 'max-bundle' });
    // Chromium decodes audio only while something plays it.
    pc.ontrack = ({ track }) => Object.assign(new Audio(), { srcObject: new MediaStream([track]) }).play();
    for (const each of picture ? [microphone(1000), camera(picture)] : ['audio', 'video'])
      pc.addTransceiver(each, { direction: picture ? 'sendonly' : 'recvonly' });
    await pc.setLocalDescription();
    const headers = { 'content-type': 'application/sdp' };
    const reply = await fetch(url, { method: 'POST', body: pc.localDescription.sdp, headers });
    await pc.setRemoteDescription({ type: 'answer', sdp: await reply.text() });
    return reply.headers.get('location');
  };
  const session = await page.evaluate(start, {
    url: `/${protocol}/${room}`,
    picture: protocol === 'whip' && SMALL,
  });
  const progress = async () => {
    const all = await statsOf(page, 'inbound-rtp', 'pc');
    const sum = (name: string) => all.reduce((total, each) => total + (each[name] ?? 0), 0);
    return { frames: sum('framesDecoded'), energy: sum('totalAudioEnergy') };
  };
  async function plays() {
    const { frames, energy } = await progress();
    await eventually('media', progress, (now) => now.frames > frames + 5 && now.energy > energy + 0.001);
  }
  return { session, plays };
}

test.each(MODES)(
  'in a %s room, phones move by a re-INVITE, and WHIP and WHEP go on meanwhile',
  async (mode) => {
    const { nodes, named, others } = await startCluster(2, ['--drain-timeout=100']);
    const { id: room, node } = await nodes[0].post('/v1/rooms', { mode });
    const [old, fresh, legs] = [named(node), others(named(node))[0], `/v1/rooms/${room}/legs`];
    const [whip, whep] = [await httpClient(old, 'whip', room), await httpClient(old, 'whep', room)];
    const [whepId, whipId] = await old.legIds(room);
    const alice = await callPhone(old, room, 'alice', { tone: 400, secure: false });
    const bob = await callPhone(old, room, 'bob', { tone: 700, secure: true });
    const listen = (id: string, to: string) => fresh.patch(`${legs}/${id}`, { subscribe: [to] });
    await Promise.all([listen('alice', 'bob'), listen('bob', 'alice'), listen(whepId, whipId)]);
    const converse = () => Promise.all([alice.hears(bob), bob.hears(alice)]);
    await Promise.all([converse(), whep.plays()]);

    const events = await fresh.events();
    old.process.child.kill('SIGTERM');
    for (const { id, reinvite } of [alice, bob]) {
      const { sdp } = await events.next('leg.moving', { leg: id });
      await converse();
      const leg = await fresh.patch(`${legs}/${id}`, { sdp: await reinvite(sdp), sdpType: 'answer' });
      expect(leg.node).toBe(fresh.id);
    }
    // A viewer who comes now is on the new node, and the publisher is still on the old.
    const late = await httpClient(fresh, 'whep', room);
    const lateId = (await fresh.legIds(room)).find((id) => id.startsWith('whep') && id !== whepId);
    expect((await listen(lateId, whipId)).node).toBe(fresh.id);
    await Promise.all([converse(), whep.plays(), late.plays()]);

    expect(old.process.output.ended).toBe(false);
    for (const { session } of [whip, whep]) await fresh.delete(session);
    expect((await old.process.exited).code).toBe(0);
    await converse();
  },
  120_000,
);
