import { type Block, firstAndRest, integer, isOneOf, words } from './lines.ts';
import type { Bandwidth, Codec, Ecn, Feedback, Media } from './model.ts';

const FEEDBACK = [
  'nack',
  'nack pli',
  'nack ecn',
  'ccm fir',
  'ccm tmmbr',
  'ack ccfb',
  'goog-remb',
  'transport-cc',
] as const;

const EXTENDED_REPORT =
  /^(?:(?:pkt-loss-rle|pkt-dup-rle|post-repair-loss-rle)(?:=\d{1,9})?|pkt-discard-count|ecn-sum|rcvr-rtt(?:=(?:all|sender)(?::\d{1,9})?)?)$/;

/** Reads `a=rtcp-fb` (RFC 4585 §4.2). */
export function readFeedback(block: Block, codecs: Codec[]): Pick<Media, 'feedback' | 'minimumInterval'> {
  const feedback = new Map<string, Feedback>();
  let minimumInterval: number | undefined;
  const types = new Set(codecs.map(({ payloadType }) => payloadType));
  for (const line of block.all('rtcp-fb')) {
    const [format, text] = firstAndRest(line.value.toLowerCase());
    const target = format === '*' ? format : integer(line, format, 'the payload type', 127);
    if (target !== '*' && !types.has(target)) continue;
    // The list's own string is kept, as it compares faster than a part of the SDP.
    const known = FEEDBACK[FEEDBACK.indexOf(text as (typeof FEEDBACK)[number])];
    if (known) {
      feedback.set(`${target} ${known}`, { target, token: known });
      continue;
    }
    const rest = words(text);
    const token = rest.slice(0, 2).join(' ');
    if (rest[0] === 'trr-int') minimumInterval = integer(line, rest[1], 'trr-int', 3_600_000);
    // A line that is not wholly understood is ignored. TMMBR's `smaxpr` parameter is safe to skip.
    else if (token === 'ccm tmmbr') feedback.set(`${target} ${token}`, { target, token });
    else if (token === 'ccm pause') {
      const config = rest.find((word) => word.startsWith('config='))?.slice('config='.length) ?? '1';
      // A line with an unknown config is dropped (RFC 7728 §9).
      if (!/^0?[1-8]$/.test(config)) continue;
      const nowait = rest.includes('nowait');
      feedback.set(`${target} ${token}`, { target, token, config: Number(config), nowait });
    }
  }
  return { feedback: [...feedback.values()], minimumInterval };
}

/** Reads `a=rtcp-xr` (RFC 3611 §5.1), keeping the report blocks that Weir knows. */
export function readExtendedReports(block: Block): string[] {
  const tokens = block.all('rtcp-xr').flatMap((line) => words(line.value.toLowerCase()));
  const known = tokens.filter((token) => EXTENDED_REPORT.test(token));
  return [...new Map(known.map((token) => [token.split('=')[0], token])).values()];
}

/**
 * Reads the `b=` lines. `AS` wins over `TIAS`, because RTCP's share is of the bandwidth with headers (RFC
 * 3550 §6.2).
 */
export function readBandwidth(block: Block): Bandwidth {
  const values = new Map<string, number>();
  for (const line of block.all('b=')) {
    const [type, value = ''] = line.value.split(':').map((part) => part.trim().toUpperCase());
    if (!isOneOf(['AS', 'TIAS', 'RS', 'RR'], type)) continue;
    const number = integer(line, value.replace(/\.\d*$/, ''), 'the bandwidth', 100e9);
    values.set(type, type === 'AS' ? number * 1000 : number);
  }
  return {
    session: values.get('AS') || values.get('TIAS') || undefined,
    senders: values.get('RS'),
    receivers: values.get('RR'),
  };
}

/**
 * Reads `a=ecn-capable-rtp` (RFC 6679 §6.1). The RFC's grammar and examples use different separators, so any
 * is accepted.
 */
export function readEcn(block: Block): Ecn | undefined {
  const line = block.first('ecn-capable-rtp');
  if (!line) return undefined;
  const tokens = line.value.toLowerCase().split(/[\s,;]+/);
  const parameter = (name: string) => tokens.find((token) => token.startsWith(`${name}=`))?.split('=')[1];
  const mode = parameter('mode') ?? 'setread';
  const ect = parameter('ect');
  if (!isOneOf(['setread', 'setonly', 'readonly'], mode)) return undefined;
  return {
    methods: [...new Set(tokens)].filter((token) => isOneOf(['rtp', 'ice', 'leap'], token)),
    mode,
    ect: isOneOf(['1', 'random'], ect) ? ect : '0',
  };
}
