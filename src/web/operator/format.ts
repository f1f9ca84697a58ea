export type Format = (value: number | undefined) => string;

const NONE = '–';
const digits = (value: number): number => Number(value.toPrecision(3));

export const bitrate: Format = (value) => {
  if (value === undefined) return NONE;
  return value >= 1e6 ? `${digits(value / 1e6)} Mbit/s` : `${Math.round(value / 1e3)} kbit/s`;
};

export const percent: Format = (value) => (value === undefined ? NONE : `${(100 * value).toFixed(1)}%`);

export const milliseconds: Format = (value) =>
  value === undefined ? NONE : `${digits(Number(value.toFixed(1)))} ms`;

export const count: Format = (value) => value?.toLocaleString('en') ?? NONE;

export function plural(amount: number, noun: string): string {
  return `${count(amount)} ${noun}${amount === 1 ? '' : 's'}`;
}
