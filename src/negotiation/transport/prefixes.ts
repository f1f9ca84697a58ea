import { Refusal } from '../../base/refusal.ts';
import type { MediaKind } from '../../leg/description.ts';
import type { Negotiation } from '../context.ts';
import { aboutLine, invalid } from '../sdp/lines.ts';
import { isLive, type PrefixClaim, type RemoteMedia } from '../sdp/model.ts';
import { DIRECTION_BIT } from '../sdp/write.ts';

type Prefix = NonNullable<RemoteMedia['prefix']>;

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
    if (this.#isSecondary) return this.#endpoint(kind, this.#freeSlot(kind));
    const start = this.#anchor(kind);
    const prefix = [...blocksFrom(start)].find((candidate) => !this.#usedBlocks.has(blockOf(candidate)));
    if (prefix === undefined) throw exhausted(`all 256 relay prefixes for ${kind} are in use`);
    return this.keep({ kind, prefix, peer: 'unknown', delegated: false });
  }

  /**
   * Claims a prefix for Weir's answer to the peer's offer. An endpoint keeps the one it offered, if that is
   * free.
   */
  answer(kind: MediaKind, offered: Prefix, before: PrefixClaim | undefined): PrefixClaim {
    if (offered.relay) return this.#answerRelay(kind, offered, before);
    const held = before?.peer === 'endpoint' ? before.prefix : undefined;
    const kept = [offered.value, held].find((prefix) => prefix !== undefined && this.#fits(kind, prefix));
    return this.#endpoint(kind, kept ?? this.#freeSlot(kind));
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

  #answerRelay(kind: MediaKind, offered: Prefix, before: PrefixClaim | undefined): PrefixClaim {
    const prefix = offered.value;
    const linked = before?.peer === 'primary' || before?.peer === 'secondary';
    if (linked && before.prefix === prefix) return this.keep(before);
    if (before?.peer === 'secondary' || this.#claims.some((claim) => !claim.delegated)) {
      throw conflict(offered, 'this room is a primary relay, so it must make the offer to another relay');
    }
    // Endpoints that outlived the last primary relay keep their prefixes, so a new one must suit them.
    const clashes = (claim: PrefixClaim) =>
      claim.peer === 'endpoint' &&
      claim.kind === kind &&
      (blockOf(claim.prefix) !== blockOf(prefix) || slotOf(claim.prefix) === slotOf(prefix));
    if (this.#claims.some(clashes))
      throw conflict(offered, "this room's legs hold prefixes that clash with it");
    if (this.#hadPrimary) throw conflict(offered, 'this room already has a primary relay');
    return this.keep({ kind, prefix, peer: 'primary', delegated: true });
  }

  #endpoint(kind: MediaKind, prefix: number): PrefixClaim {
    return this.keep({ kind, prefix, peer: 'endpoint', delegated: this.#isSecondary });
  }

  /** The prefix that the primary relay gave this room for a media kind, if the room is a secondary. */
  #grant(kind: MediaKind): PrefixClaim | undefined {
    return this.#claims.find((claim) => claim.kind === kind && claim.peer === 'primary');
  }

  #fits(kind: MediaKind, prefix: number): boolean {
    if (this.#slots.has(slotOf(prefix)) || this.#givenBlocks.has(blockOf(prefix))) return false;
    const grant = this.#grant(kind);
    if (grant) return blockOf(grant.prefix) === blockOf(prefix);
    const sameKind = this.#claims.find((claim) => claim.kind === kind);
    return sameKind ? idOf(sameKind.prefix) === idOf(prefix) : !this.#usesId(idOf(prefix));
  }

  #usesId(id: number): boolean {
    return this.#claims.some((claim) => idOf(claim.prefix) === id);
  }

  /**
   * Where the search for a free prefix begins. It starts beside other endpoints, so that whole blocks stay
   * free for relays.
   */
  #anchor(kind: MediaKind): number {
    const grant = this.#grant(kind);
    if (grant) return grant.prefix ^ DIRECTION_BIT;
    const sameKind = this.#claims.filter((claim) => claim.kind === kind);
    const claim = sameKind.find(({ peer }) => peer === 'endpoint') ?? sameKind[0];
    if (claim) return claim.prefix;
    for (let id = 1; id < 128; id++) if (!this.#usesId(id)) return DIRECTION_BIT | (id << 16);
    throw exhausted(`no subsession id is left for ${kind}`);
  }

  #freeSlot(kind: MediaKind): number {
    const start = this.#anchor(kind);
    for (const first of this.#grant(kind) ? [start] : blocksFrom(start)) {
      if (this.#givenBlocks.has(blockOf(first))) continue;
      for (let step = 0; step < 256; step++) {
        const prefix = (first & ~0xff) | ((first + step) & 0xff);
        if (!this.#slots.has(slotOf(prefix))) return prefix;
      }
    }
    throw exhausted(`all endpoint prefixes for ${kind} are in use`);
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
