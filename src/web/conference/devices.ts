import type { Source } from '../client/index.ts';

const CAPTURE: Record<Source, (devices: MediaDevices) => Promise<MediaStream>> = {
  microphone: (devices) => devices.getUserMedia({ audio: true }),
  camera: (devices) => devices.getUserMedia({ video: { width: 1280, height: 720 } }),
  screen: (devices) => devices.getDisplayMedia({ video: { frameRate: 15 } }),
};

/** The user's microphone, camera and screen. */
export class Devices {
  readonly tracks = new Map<Source, MediaStreamTrack>();
  private readonly starting = new Set<Source>();
  private closed = false;

  constructor(
    private readonly onChange: (source: Source) => void,
    private readonly onProblem: (problem: string) => void,
  ) {}

  isOn(source: Source): boolean {
    return this.tracks.get(source)?.enabled ?? false;
  }

  /** Asks for the microphone and the camera in one prompt. If that fails, tries each alone. */
  async startBoth(): Promise<void> {
    await navigator.mediaDevices?.getUserMedia({ audio: true, video: { width: 1280, height: 720 } }).then(
      (stream) => {
        for (const track of stream.getTracks())
          this.adopt(track.kind === 'audio' ? 'microphone' : 'camera', track);
      },
      () => {},
    );
    await this.start('microphone');
    await this.start('camera');
  }

  /**
   * Switches a source on or off. A muted microphone stays open, so that unmuting is instant. A camera is
   * released, so that its light goes out.
   */
  async toggle(source: Source): Promise<void> {
    const track = this.tracks.get(source);
    if (!track) return this.start(source);
    if (source !== 'microphone') return this.stop(source);
    track.enabled = !track.enabled;
    this.onChange(source);
  }

  close(): void {
    this.closed = true;
    for (const source of this.tracks.keys()) this.stop(source);
  }

  private async start(source: Source): Promise<void> {
    if (this.closed || this.tracks.has(source) || this.starting.has(source)) return;
    this.starting.add(source);
    try {
      for (const track of (await CAPTURE[source](navigator.mediaDevices)).getTracks())
        this.adopt(source, track);
    } catch (error) {
      this.onProblem(explain(source, error as Error));
    } finally {
      this.starting.delete(source);
    }
  }

  private adopt(source: Source, track: MediaStreamTrack): void {
    if (this.closed || this.tracks.has(source)) {
      track.stop();
      return;
    }
    this.tracks.set(source, track);
    track.onended = () => {
      this.stop(source);
      if (source !== 'screen') this.onProblem(`Your ${source} was disconnected.`);
    };
    this.onChange(source);
  }

  private stop(source: Source): void {
    this.tracks.get(source)?.stop();
    this.tracks.delete(source);
    this.onChange(source);
  }
}

function explain(source: Source, { name, message }: Error): string {
  if (!isSecureContext) return `Browsers allow the ${source} only on HTTPS pages and on localhost.`;
  switch (name) {
    case 'NotAllowedError':
      if (source === 'screen') return 'Screen sharing was cancelled or is not allowed.';
      return `Access to your ${source} was denied. Allow it in the address bar, then switch it on below.`;
    case 'NotFoundError':
      return `No ${source} was found.`;
    case 'NotReadableError':
      return `Your ${source} cannot be opened. Another program may be using it.`;
    default:
      return `Your ${source} could not be started: ${message}`;
  }
}
