/** The keypad by event code (RFC 4733 §3.2), as each key's position in four rows of four. */
const KEYS = [13, 0, 1, 2, 4, 5, 6, 8, 9, 10, 12, 14, 3, 7, 11, 15];
/** In Hz (ITU-T Q.23). */
const ROWS = [697, 770, 852, 941];
const COLUMNS = [1209, 1336, 1477, 1633];
/** A sine of full scale has this level, in dBm0 (ITU-T G.711). */
const FULL_SCALE = 3.14;

/**
 * Fills `frame` with the two tones of a DTMF digit, from sample `start` of the digit on. `volume` is their
 * joint power in dB below 0 dBm0.
 */
export function writeDtmfTone(
  frame: Float32Array,
  rate: number,
  start: number,
  code: number,
  volume: number,
): void {
  const key = KEYS[code] as number;
  const low = (2 * Math.PI * (ROWS[key >> 2] as number)) / rate;
  const high = (2 * Math.PI * (COLUMNS[key & 3] as number)) / rate;
  const amplitude = 10 ** (-(volume + FULL_SCALE) / 20) / Math.SQRT2;
  for (let index = 0; index < frame.length; index++) {
    frame[index] = amplitude * (Math.sin(low * (start + index)) + Math.sin(high * (start + index)));
  }
}
