import { Refusal } from '../../base/refusal.ts';
import type { MediaKind } from '../../leg/description.ts';
import type { Negotiation } from '../context.ts';
import { aboutLine, invalid } from '../sdp/lines.ts';
import { isLive, type PrefixClaim, type RemoteMedia } from '../sdp/model.ts';
import { DIRECTION_BIT } from '../sdp/write.ts';

type Prefix = NonNullable<RemoteMedia['prefix']>;

/** A class of m-lines that has one subsession id throughout a room, such as every leg's second video line. */
type Line = Pick<PrefixClaim, 'kind' | 'rank'>;

const isLike = (a: Line, b: Line) => a.kind === b.kind && (a.rank ?? 0) === (b.rank ?? 0);

// The fields of a prefix (§2.2). Prefixes that differ only in direction are the same prefix.
const idOf = (prefix: number) => (prefix >> 16) & 0x7f;
const blockOf = (prefix: number) => (prefix >> 8) & 0x7fff;
const slotOf = (prefix: number) => prefix & ~DIRECTION_BIT;

/**
 * The SSRC prefixes of one room (draft-ejzak-avtcore-rtp-subsessions §2.3 and §2.4). It is rebuilt
 * from the room's legs for each negotiation, so a prefix is free again as soon as its leg is gone.
 */
export class RoomPrefixes {
  readonly #claims: PrefixClaim[] = [];
  readonly #slots = new Set<number>();
  readonly #usedBlocks = new Set<number>();
  /** Blocks that belong to a secondary relay, or will if one answers. */
  readonly #givenBlocks = new Set<number>();
  /** Whether a leg other than the one being negotiated leads to a primary relay. */
  readonly #hadPrimary: boolean;

  constructor(legs: readonly Negotiation[]) {
    for (const { agreed, pending } of legs) {
      for (const line of [...(agreed?.lines ?? []), ...(pending?.lines ?? [])]) {
        if (isLive(line) && line.claim) this.keep(line.claim);
      }
    }
    this.#hadPrimary = this.#isSecondary;
  }

  keep(claim: PrefixClaim): PrefixClaim {
    this.#claims.push(claim);
    this.#slots.add(slotOf(claim.prefix));
    this.#usedBlocks.add(blockOf(claim.prefix));
    if (claim.peer === 'secondary' || claim.peer === 'unknown') this.#givenBlocks.add(blockOf(claim.prefix));
    return claim;
  }

  /**
   * Claims a prefix for Weir's offer. A primary relay reserves a whole block, since the answerer may be a
   * relay.
   */
  offer(kind: MediaKind): PrefixClaim {
    const line = { kind };
    if (this.#isSecondary) return this.#endpoint(line, this.#freeSlot(line));
    const start = this.#anchor(line);
    const prefix = [...blocksFrom(start)].find((candidate) => !this.#usedBlocks.has(blockOf(candidate)));
    if (prefix === undefined) throw exhausted(`all 256 relay prefixes for ${kind} are in use`);
    return this.keep({ ...line, prefix, peer: 'unknown', delegated: false });
  }

  /**
   * Claims a prefix for Weir's answer to the peer's offer. An endpoint keeps the one it offered, if that is
   * free.
   */
  answer(line: Line, offered: Prefix, before: PrefixClaim | undefined): PrefixClaim {
    if (offered.relay) return this.#answerRelay(line, offered, before);
    const held = before?.peer === 'endpoint' ? before.prefix : undefined;
    const kept = [offered.value, held].find((prefix) => prefix !== undefined && this.#fits(line, prefix));
    return this.#endpoint(line, kept ?? this.#freeSlot(line));
  }

  /** Completes an offered claim from the peer's answer, which must repeat the prefix that Weir offered. */
  conclude(claim: PrefixClaim, answered: Prefix): PrefixClaim {
    if (answered.value !== claim.prefix) {
      throw invalid(answered.line, 'the answer to a relay must repeat its prefix with the first bit changed');
    }
    if (!answered.relay) return this.keep({ ...claim, peer: 'endpoint' });
    if (claim.peer === 'endpoint') {
      throw conflict(answered, "Weir offered an endpoint's prefix; only a primary relay links other relays");
    }
    return this.keep({ ...claim, peer: claim.peer === 'unknown' ? 'secondary' : claim.peer });
  }

  get #isSecondary(): boolean {
    return this.#claims.some((claim) => claim.peer === 'primary');
  }

  #answerRelay(line: Line, offered: Prefix, before: PrefixClaim | undefined): PrefixClaim {
    const prefix = offered.value;
    const linked = before?.peer === 'primary' || before?.peer === 'secondary';
    if (linked && before.prefix === prefix) return this.keep(before);
    if (before?.peer === 'secondary' || this.#claims.some((claim) => !claim.delegated)) {
      throw conflict(offered, 'this room is a primary relay, so it must make the offer to another relay');
    }
    // Endpoints that outlived the last primary relay keep their prefixes, so a new one must suit them.
    const clashes = (claim: PrefixClaim) =>
      claim.peer === 'endpoint' &&
      isLike(claim, line) &&
      (blockOf(claim.prefix) !== blockOf(prefix) || slotOf(claim.prefix) === slotOf(prefix));
    if (this.#claims.some(clashes))
      throw conflict(offered, "this room's legs hold prefixes that clash with it");
    if (this.#hadPrimary) throw conflict(offered, 'this room already has a primary relay');
    return this.keep({ ...line, prefix, peer: 'primary', delegated: true });
  }

  #endpoint(line: Line, prefix: number): PrefixClaim {
    return this.keep({ ...line, prefix, peer: 'endpoint', delegated: this.#isSecondary });
  }

  /**
   * The prefix that the primary relay gave this room for a class of m-lines, if the room is a secondary. A
   * further line of a kind is forwarded on the first one's subsession, so it gets that one's relay byte.
   */
  #grant(line: Line): number | undefined {
    const grants = this.#claims.filter(({ kind, peer }) => kind === line.kind && peer === 'primary');
    const own = grants.find((claim) => isLike(claim, line));
    if (own || !grants[0]) return own?.prefix;
    const alike = this.#claims.find((claim) => isLike(claim, line));
    const id = alike ? idOf(alike.prefix) : this.#freeId(line);
    return (grants[0].prefix & (DIRECTION_BIT | 0xffff)) | (id << 16);
  }

  #fits(line: Line, prefix: number): boolean {
    if (this.#slots.has(slotOf(prefix)) || this.#givenBlocks.has(blockOf(prefix))) return false;
    const grant = this.#grant(line);
    if (grant !== undefined) return blockOf(grant) === blockOf(prefix);
    const alike = this.#claims.find((claim) => isLike(claim, line));
    return alike ? idOf(alike.prefix) === idOf(prefix) : !this.#usesId(idOf(prefix));
  }

  #usesId(id: number): boolean {
    return this.#claims.some((claim) => idOf(claim.prefix) === id);
  }

  /**
   * Where the search for a free prefix begins. It starts beside other endpoints, so that whole blocks stay
   * free for relays.
   */
  #anchor(line: Line): number {
    const grant = this.#grant(line);
    if (grant !== undefined) return grant ^ DIRECTION_BIT;
    const alike = this.#claims.filter((claim) => isLike(claim, line));
    const claim = alike.find(({ peer }) => peer === 'endpoint') ?? alike[0];
    return claim?.prefix ?? DIRECTION_BIT | (this.#freeId(line) << 16);
  }

  #freeId(line: Line): number {
    for (let id = 1; id < 128; id++) if (!this.#usesId(id)) return id;
    throw exhausted(`no subsession id is left for ${line.kind}`);
  }

  #freeSlot(line: Line): number {
    const start = this.#anchor(line);
    for (const first of this.#grant(line) === undefined ? blocksFrom(start) : [start]) {
      if (this.#givenBlocks.has(blockOf(first))) continue;
      for (let step = 0; step < 256; step++) {
        const prefix = (first & ~0xff) | ((first + step) & 0xff);
        if (!this.#slots.has(slotOf(prefix))) return prefix;
      }
    }
    throw exhausted(`all endpoint prefixes for ${line.kind} are in use`);
  }
}

/** `start`, and then the first prefix of each other block of its subsession. */
function* blocksFrom(start: number): Generator<number> {
  yield start;
  for (let step = 1; step < 256; step++) yield (start & 0xff_0000) | ((start + (step << 8)) & 0xff00);
}

function exhausted(problem: string): Refusal {
  return new Refusal('exhausted', `a=ssrc-prefix: ${problem} in this room`);
}

function conflict({ line }: Prefix, problem: string): Refusal {
  return new Refusal('conflict', aboutLine(line, problem));
}
