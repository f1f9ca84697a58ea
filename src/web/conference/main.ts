import { Call, type CallError, type Source } from '../client/index.ts';
import { find, onSubmit } from '../common/dom.ts';
import { Chat } from './chat.ts';
import { Devices } from './devices.ts';
import { Grid, isShown } from './grid.ts';
import { readInvite } from './invite.ts';
import { playRemoteAudio } from './remote-audio.ts';
import { Tile } from './tile.ts';

const SOURCES: Source[] = ['microphone', 'camera', 'screen'];
const NOTICE_MS = 12_000;

const invite = readInvite();
const nameField = find<HTMLInputElement>('#name');
const renameField = find<HTMLInputElement>('#rename');
const preview = new Tile();
const devices = new Devices(onDeviceChange, notify);
const call = new Call({ url: new URL('.', location.href), room: invite.room, token: invite.token });
const grid = new Grid(find('#grid'), call, devices);
let noticeTimer: number | undefined;

function notify(text: string): void {
  find('#notice').textContent = text;
  clearTimeout(noticeTimer);
  noticeTimer = window.setTimeout(() => find('#notice').replaceChildren(), NOTICE_MS);
}

function onDeviceChange(source: Source): void {
  if (call.state === 'closed') return;
  call.publish(source, devices.tracks.get(source) ?? null).catch(({ message }: Error) => notify(message));
  draw();
}

function describeCall(): string {
  if (call.state === 'connecting') return 'Connecting…';
  if (call.state === 'reconnecting') return 'Reconnecting…';
  if (call.state !== 'connected') return '';
  const present = [...call.participants.values()].filter(isShown).length;
  const watching = call.participants.size - present;
  return `${present > 1 ? `${present} people` : 'Only you so far'}${watching > 0 ? `, ${watching} watching` : ''}`;
}

function draw(): void {
  const inLobby = call.state === 'new';
  const ended = call.state === 'closed';
  const inCall = !inLobby && !ended;
  const visible = {
    lobby: inLobby && invite.lobby,
    preview: invite.publishes,
    grid: inCall,
    ended,
    controls: !ended,
    microphone: invite.publishes,
    camera: invite.publishes,
    screen: inCall && invite.publishes && navigator.mediaDevices?.getDisplayMedia !== undefined,
    recording: inCall && call.recording,
    leave: inCall,
    rename: inCall,
    invite: inCall && !invite.isPersonal,
  };
  for (const [id, shown] of Object.entries(visible)) find(`#${id}`).hidden = !shown;
  for (const source of SOURCES) find(`#${source}`).setAttribute('aria-pressed', `${devices.isOn(source)}`);
  find('#status').textContent = describeCall();
  preview.show({
    name: nameField.value || 'You',
    track: inLobby ? devices.tracks.get('camera') : undefined,
    muted: !devices.isOn('microphone'),
    mirrored: true,
  });
  grid.draw();
}

function setName(text: string): void {
  const name = text.trim() || `Guest ${Math.floor(100 + 900 * Math.random())}`;
  renameField.value = name;
  if (invite.fixedName === undefined) sessionStorage.setItem('weir.name', name);
  call.setName(name);
}

function join(): void {
  setName(nameField.value);
  // A failure also fires `close`, where it is shown.
  call.join().catch(() => {});
}

function showEnd(error: CallError | undefined): void {
  const refused = error?.code === 'unauthorized' || error?.code === 'forbidden';
  const title = error?.code === 'removed' ? 'The call has ended' : 'The connection failed';
  find('#ended-title').textContent = !error
    ? 'You left the call'
    : refused
      ? 'You cannot join this call'
      : title;
  find('#ended-detail').textContent =
    `${error?.message ?? ''}${refused ? ' Ask the host for a new link.' : ''}`;
  find('#rejoin').hidden = refused;
  devices.close();
}

async function copyInviteLink(): Promise<void> {
  try {
    await navigator.clipboard.writeText(invite.url);
    notify('The invite link is on your clipboard.');
  } catch {
    notify(`Send this link: ${invite.url}`);
  }
}

document.title = `${invite.room} · Weir`;
find('#room').textContent = invite.room;
find('#preview').append(preview.root);
nameField.value = invite.fixedName ?? sessionStorage.getItem('weir.name') ?? '';
nameField.readOnly = renameField.readOnly = invite.fixedName !== undefined;
nameField.oninput = draw;
renameField.onchange = () => setName(renameField.value);
onSubmit(find('#lobby form'), join);
for (const source of SOURCES) find(`#${source}`).onclick = () => devices.toggle(source);
find('#invite').onclick = copyInviteLink;
find('#leave').onclick = () => call.close();
find('#rejoin').onclick = () => location.reload();
addEventListener('pagehide', () => call.close());
// Opening another invite to the same room changes only the URL's fragment, which does not reload the page.
addEventListener('hashchange', () => location.reload());

for (const event of ['state', 'participant', 'left', 'track', 'trackEnded', 'speaker', 'recording'] as const)
  call.on(event, draw);
call.on('close', showEnd);
playRemoteAudio(call);
new Chat(call);

draw();
if (!invite.lobby) join();
if (invite.publishes) void devices.startBoth();
