import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { MAX_DATAGRAM } from '../../wire/datagram.ts';
import { MAX_OPUS_TICKS } from './opus-framing.ts';

/** The part of libopus's C API that Weir uses. Pointers are offsets into `memory`. */
interface Api {
  memory: { buffer: ArrayBuffer };
  _initialize(): void;
  malloc(size: number): number;
  free(pointer: number): void;
  opus_decoder_get_size(channels: number): number;
  opus_decoder_init(state: number, rate: number, channels: number): number;
  opus_decoder_ctl_set(state: number, request: number, value: number): number;
  opus_decode(state: number, data: number, bytes: number, pcm: number, samples: number, fec: number): number;
  opus_encoder_get_size(channels: number): number;
  opus_encoder_init(state: number, rate: number, channels: number, application: number): number;
  opus_encoder_ctl_set(state: number, request: number, value: number): number;
  opus_encode(state: number, pcm: number, samples: number, data: number, maxBytes: number): number;
}

// TypeScript declares these only among the browser's globals.
declare const WebAssembly: {
  Module: new (code: Uint8Array) => object;
  Instance: new (module: object, imports: object) => { exports: Api };
};

/**
 * libopus as WebAssembly. The package's native build is faster, but offers no concealment, no FEC
 * and no access to a codec's state. WebAssembly also confines any decoder fault that a peer's packet
 * triggers.
 */
class Libopus {
  readonly api: Api;
  /** Views of the whole heap. An allocation may replace them. */
  bytes = new Uint8Array(0);
  samples = new Int16Array(0);
  /** The heap addresses of two scratch buffers, for the packet and the samples of one call. */
  readonly packet: number;
  readonly pcm: number;

  constructor() {
    const code = readFileSync(createRequire(import.meta.url).resolve('@evan/opus/wasm/simd.wasm'));
    const abort = (): never => {
      throw new Error('libopus aborted');
    };
    this.api = new WebAssembly.Instance(new WebAssembly.Module(code), {
      wasi_snapshot_preview1: { fd_seek: abort, fd_write: abort, fd_close: abort, proc_exit: abort },
      env: { emscripten_notify_memory_growth: () => {} },
    }).exports;
    this.api._initialize();
    this.packet = this.allocate(MAX_DATAGRAM);
    this.pcm = this.allocate(2 * MAX_OPUS_TICKS);
  }

  allocate(size: number): number {
    const pointer = this.api.malloc(size);
    if (pointer === 0) throw new Error('libopus is out of memory');
    this.bytes = new Uint8Array(this.api.memory.buffer);
    this.samples = new Int16Array(this.api.memory.buffer);
    return pointer;
  }
}

let loaded: Libopus | undefined;

/** This thread's instance, loaded on first use. */
export function libopus(): Libopus {
  loaded ??= new Libopus();
  return loaded;
}

/**
 * One encoder's or decoder's state in the heap. It holds no pointers into itself, so copying the bytes
 * clones it.
 */
export class OpusState {
  private address: number;

  constructor(private readonly size: number) {
    this.address = libopus().allocate(size);
  }

  get pointer(): number {
    if (this.address === 0) throw new Error('The Opus codec is closed');
    return this.address;
  }

  copyFrom(other: OpusState): void {
    libopus().bytes.copyWithin(this.pointer, other.pointer, other.pointer + this.size);
  }

  free(): void {
    libopus().api.free(this.address);
    this.address = 0;
  }
}
