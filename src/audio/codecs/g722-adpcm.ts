// The two ADPCM coders of ITU-T G.722, at 64 kbit/s. Names in capitals are the blocks of its §6.2, and the
// tables are its quantiser and scale factor constants, with the shifts of the fixed-point arithmetic applied.

/** The low band's 6-bit quantiser: its decision levels, and the output level of each interval. */
const LOW_DECISIONS = Int16Array.from(
  [
    35, 72, 110, 150, 190, 233, 276, 323, 370, 422, 473, 530, 587, 650, 714, 786, 858, 940, 1023, 1121, 1219,
    1339, 1458, 1612, 1765, 1980, 2195, 2557, 2919,
  ],
  (level) => level << 3,
);
const LOW_LEVELS = [
  17, 54, 91, 130, 170, 211, 254, 300, 347, 396, 447, 501, 558, 618, 682, 750, 822, 899, 982, 1072, 1170,
  1279, 1399, 1535, 1689, 1873, 2088, 2376, 2738, 3101,
];
/** The output levels of the code's top four bits, which alone drive the low band's adaptation. */
const LOW_FEEDBACK_LEVELS = [0, 150, 323, 530, 786, 1121, 1612, 2557];
const LOW_LOG_STEPS = [-60, -30, 58, 172, 334, 538, 1198, 3042];
const HIGH_DECISION = 564 << 3;

// The same, by code. Positive codes count down from 61, and negative ones are 63, 62, and then 31 down to 4.
const LOW_OUTPUT = Int16Array.from({ length: 64 }, (_, code) => {
  if (code >= 32 && code < 62) return (LOW_LEVELS[61 - code] as number) << 3;
  return -(LOW_LEVELS[code < 4 ? 0 : code >= 62 ? 63 - code : 33 - code] as number) << 3;
});
const intervalOf = (code: number): number => (code === 0 ? 0 : (code < 8 ? 8 : 15) - code);
const LOW_FEEDBACK = Int16Array.from(
  { length: 16 },
  (_, code) => (code < 8 ? -8 : 8) * (LOW_FEEDBACK_LEVELS[intervalOf(code)] as number),
);
const LOW_LOG_STEP = Int16Array.from({ length: 16 }, (_, code) => LOW_LOG_STEPS[intervalOf(code)] as number);
const HIGH_OUTPUT = Int16Array.of(-926 << 3, -202 << 3, 926 << 3, 202 << 3);
const HIGH_LOG_STEP = Int16Array.of(798, -214, 798, -214);
/** 2048 × 2^(i / 32), which turns the logarithmic scale factor into a linear one. */
const ANTILOG = Int16Array.from({ length: 32 }, (_, i) => Math.round(2048 * 2 ** (i / 32)));

// The layout of a band's state. It is one array, so that copying or resetting a coder is one call.
const ESTIMATE = 0;
const ZERO_ESTIMATE = 1;
const SCALE = 2;
const LOG_SCALE = 3;
const POLE_1 = 4;
const POLE_2 = 5;
const PARTIAL_1 = 6;
const PARTIAL_2 = 7;
const RECONSTRUCTED_1 = 8;
const ZEROS = 9;
const DIFFERENCES = 15;
const ZERO_COUNT = 6;

function clamp(value: number, limit: number): number {
  return Math.max(~limit, Math.min(limit, value));
}

/** One sub-band's adaptive predictor and scale factor. An encoder and its decoder keep equal ones. */
abstract class Band {
  protected readonly state = new Int32Array(DIFFERENCES + ZERO_COUNT);

  constructor(
    private readonly maxLogScale: number,
    private readonly scaleShift: number,
  ) {
    this.reset();
  }

  reset(): void {
    this.state.fill(0);
    this.adaptScale(0);
  }

  copyFrom(other: Band): void {
    this.state.set(other.state);
  }

  /** Scales a table's level by the present scale factor. */
  protected scaled(level: number): number {
    return ((this.state[SCALE] as number) * level) >> 15;
  }

  /** LOGSCL and SCALEL, or LOGSCH and SCALEH. */
  protected adaptScale(logStep: number): void {
    const { state } = this;
    const log = Math.max(
      0,
      Math.min(this.maxLogScale, (((state[LOG_SCALE] as number) * 127) >> 7) + logStep),
    );
    const mantissa = ANTILOG[(log >> 6) & 31] as number;
    const shift = this.scaleShift - (log >> 11);
    state[LOG_SCALE] = log;
    state[SCALE] = (shift < 0 ? mantissa << -shift : mantissa >> shift) << 2;
  }

  /**
   * Adapts the predictor's two poles and six zeros to a quantised difference, and estimates the next sample.
   */
  protected adaptPredictor(difference: number): void {
    const { state } = this;
    const reconstructed = clamp(2 * clamp((state[ESTIMATE] as number) + difference, 32767), 32767);
    const partial = (state[ZERO_ESTIMATE] as number) + difference;
    const agrees1 = (partial ^ (state[PARTIAL_1] as number)) >= 0;
    const agrees2 = (partial ^ (state[PARTIAL_2] as number)) >= 0;

    // UPPOL2 and UPPOL1.
    const before = state[POLE_1] as number;
    const pull = clamp(agrees1 ? -4 * before : 4 * before, 32767) >> 7;
    const leaked = ((state[POLE_2] as number) * 127) >> 7;
    const pole2 = Math.max(-12288, Math.min(12288, pull + (agrees2 ? 128 : -128) + leaked));
    const bound = 15360 - pole2;
    const pole1 = Math.max(-bound, Math.min(bound, (agrees1 ? 192 : -192) + ((before * 255) >> 8)));

    // UPZERO, DELAYA and FILTEZ.
    const step = difference === 0 ? 0 : 128;
    let zeros = 0;
    for (let i = ZERO_COUNT - 1; i >= 0; i--) {
      const agrees = (difference ^ (state[DIFFERENCES + i] as number)) >= 0;
      const zero = (((state[ZEROS + i] as number) * 255) >> 8) + (agrees ? step : -step);
      const delayed = i > 0 ? (state[DIFFERENCES + i - 1] as number) : difference;
      state[ZEROS + i] = zero;
      state[DIFFERENCES + i] = delayed;
      zeros += (zero * delayed) >> 14;
    }

    // FILTEP and PREDIC.
    const poles = ((pole1 * reconstructed) >> 15) + ((pole2 * (state[RECONSTRUCTED_1] as number)) >> 15);
    state[ZERO_ESTIMATE] = zeros;
    state[ESTIMATE] = clamp(poles + zeros, 32767);
    state[POLE_1] = pole1;
    state[POLE_2] = pole2;
    state[PARTIAL_2] = state[PARTIAL_1] as number;
    state[PARTIAL_1] = partial;
    state[RECONSTRUCTED_1] = reconstructed;
  }
}

/** Codes 0 to 4 kHz in six bits a sample. */
export class LowBand extends Band {
  constructor() {
    super(18432, 8);
  }

  encode(sample: number): number {
    const error = clamp(sample - (this.state[ESTIMATE] as number), 32767);
    const magnitude = error < 0 ? ~error : error;
    let interval = 0;
    while (interval < LOW_DECISIONS.length && magnitude >= this.scaled(LOW_DECISIONS[interval] as number)) {
      interval++;
    }
    const code = (error >= 0 ? 61 : interval < 2 ? 63 : 33) - interval;
    this.adapt(code);
    return code;
  }

  decode(code: number): number {
    const sample = (this.state[ESTIMATE] as number) + this.scaled(LOW_OUTPUT[code] as number);
    this.adapt(code);
    return clamp(sample, 16383);
  }

  private adapt(code: number): void {
    this.adaptPredictor(this.scaled(LOW_FEEDBACK[code >> 2] as number));
    this.adaptScale(LOW_LOG_STEP[code >> 2] as number);
  }
}

/** Codes 4 to 8 kHz in two bits a sample. */
export class HighBand extends Band {
  constructor() {
    super(22528, 10);
  }

  encode(sample: number): number {
    const error = clamp(sample - (this.state[ESTIMATE] as number), 32767);
    const isSmall = (error < 0 ? ~error : error) < this.scaled(HIGH_DECISION);
    const code = (error < 0 ? 0 : 2) | Number(isSmall);
    this.decode(code);
    return code;
  }

  decode(code: number): number {
    const difference = this.scaled(HIGH_OUTPUT[code] as number);
    const sample = (this.state[ESTIMATE] as number) + difference;
    this.adaptPredictor(difference);
    this.adaptScale(HIGH_LOG_STEP[code] as number);
    return clamp(sample, 16383);
  }
}
