import type { Call } from '../client/index.ts';
import { find } from '../common/dom.ts';

/**
 * Plays a call's audio, and offers a button if the browser wants a click first. A track keeps its player when
 * the server gives it to another speaker, because a new player would miss their first syllable.
 */
export function playRemoteAudio(call: Call): void {
  const players = new Map<MediaStreamTrack, HTMLAudioElement>();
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
  call.on('track', ({ track }) => {
    if (track.kind !== 'audio' || players.has(track)) return;
    const player = find('#voices').appendChild(new Audio());
    player.srcObject = new MediaStream([track]);
    players.set(track, player);
    play(player);
  });
  // Tracks end with their connection, and say nothing. One that is replaced brings new tracks.
  const removeEnded = (): void => {
    for (const [track, player] of players) {
      if (track.readyState !== 'ended') continue;
      player.remove();
      players.delete(track);
    }
  };
  call.on('state', removeEnded);
  call.on('track', removeEnded);
}
