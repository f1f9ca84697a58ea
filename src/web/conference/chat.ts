import type { Call, Channel } from '../client/index.ts';
import { element, find, onSubmit } from '../common/dom.ts';

const MAX_LENGTH = 2000;
const MAX_SHOWN = 500;

/** What the page sends on the `chat` label, as JSON. */
interface ChatMessage {
  /** The sender's id. The sender states it, and nothing verifies it. */
  from?: string;
  text: string;
}

/** The chat panel, and the button that shows it. */
export class Chat {
  private readonly panel = find('#chat-panel');
  private readonly log = find('#chat-log');
  private readonly field = find<HTMLInputElement>('#chat-text');
  private readonly button = find('#chat');
  private channel: Channel;
  private unread = 0;

  constructor(private readonly call: Call) {
    this.channel = this.open();
    this.field.maxLength = MAX_LENGTH;
    this.button.onclick = () => this.setShown(Boolean(this.panel.hidden));
    onSubmit(find('form', this.panel), () => this.sendTyped());
    call.on('state', (state) => {
      this.button.hidden = state === 'closed';
      if (state === 'closed') this.setShown(false);
    });
  }

  private open(): Channel {
    const channel = this.call.openChannel('chat');
    let worked = false;
    channel.on('open', () => {
      worked = true;
    });
    channel.on('message', (data) => typeof data === 'string' && this.receive(read(data)));
    channel.on('close', (error) => {
      if (!error) return;
      this.append(
        element('li', 'dim', worked ? 'Some messages may have been missed.' : 'Join again to chat.'),
      );
      if (worked) this.channel = this.open();
    });
    return channel;
  }

  private sendTyped(): void {
    const message: ChatMessage = { from: this.call.id, text: this.field.value.trim() };
    if (!message.text) return;
    this.field.value = '';
    const entry = this.show('You', message.text);
    entry.classList.add('own');
    entry.scrollIntoView();
    this.channel.send(JSON.stringify(message)).catch(() => entry.append(element('span', 'dim', 'Not sent')));
  }

  private receive({ from = '', text }: ChatMessage): void {
    this.show(this.call.participants.get(from)?.name || 'Someone', text.slice(0, MAX_LENGTH));
    if (this.panel.hidden) this.setUnread(this.unread + 1);
  }

  private show(name: string, text: string): HTMLElement {
    const body = element('p', '', text);
    body.dir = 'auto';
    return this.append(element('li', '', element('bdi', '', name), body));
  }

  /** Adds an entry and scrolls to it, unless the reader has scrolled up. */
  private append(entry: HTMLElement): HTMLElement {
    const { log } = this;
    const following = log.scrollHeight - log.scrollTop - log.clientHeight < 20;
    log.append(entry);
    if (log.childElementCount > MAX_SHOWN) log.firstElementChild?.remove();
    if (following) log.scrollTop = log.scrollHeight;
    return entry;
  }

  private setShown(shown: boolean): void {
    this.panel.hidden = !shown;
    this.button.setAttribute('aria-expanded', `${shown}`);
    if (!shown) return;
    this.setUnread(0);
    this.log.scrollTop = this.log.scrollHeight;
    this.field.focus();
  }

  private setUnread(count: number): void {
    this.unread = count;
    find('#chat-unread').textContent = count > 0 ? `${count}` : '';
  }
}

/** Parses a message. Other clients may send plain text on this label, which is shown as it is. */
function read(data: string): ChatMessage {
  try {
    const { from, text } = JSON.parse(data);
    if (typeof text === 'string') return { from: String(from), text };
  } catch {
    // The message is not JSON, so it is treated as plain text.
  }
  return { text: data };
}
