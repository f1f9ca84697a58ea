/** The fields that every descriptor has take this many bytes. */
const MANDATORY_LENGTH = 3;
/** A longer descriptor goes on with this many flags. The second is that of the active targets. */
const FLAG_COUNT = 5;
const TEMPLATE_IDS = 64;
/** The values of `next_layer_idc`. */
const [NEXT_TEMPORAL, NEXT_SPATIAL, NO_MORE_TEMPLATES] = [1, 2, 3];
/** The values of a decode target indication. */
const [NOT_PRESENT, SWITCH] = [0, 2];

/** Reads bits, most significant first. Past the end it sets `overrun` and returns zeros. */
class Bits {
  overrun = false;
  private bytes: Uint8Array = new Uint8Array(0);
  private at = 0;
  private end = 0;

  open(bytes: Uint8Array, start: number, end: number): void {
    this.bytes = bytes;
    this.at = 8 * start;
    this.end = 8 * end;
    this.overrun = false;
  }

  get position(): number {
    return this.at;
  }

  read(count: number): number {
    this.overrun ||= this.at + count > this.end;
    if (this.overrun) return 0;
    let value = 0;
    for (const end = this.at + count; this.at < end; this.at++)
      value = (value << 1) | (((this.bytes[this.at >>> 3] as number) >> (7 - (this.at & 7))) & 1);
    return value;
  }

  /** Reads a value below `limit`, in the non-symmetric code that the specification calls `ns`. */
  readBelow(limit: number): number {
    const width = 32 - Math.clz32(limit);
    const short = (1 << width) - limit;
    const value = this.read(width - 1);
    return value < short ? value : 2 * value - short + this.read(1);
  }
}

const bits = new Bits();

/** What the frames that use one template have in common. The masks have a bit for each decode target. */
interface Template {
  spatial: number;
  temporal: number;
  /** The decode targets that differ from this frame's layer only by a higher frame rate. */
  fasterTargets: number;
  /** The decode targets of higher spatial layers. */
  largerTargets: number;
  /** The decode targets that this frame is part of. */
  targets: number;
  /** The decode targets whose later frames can all be decoded if this one can. */
  switchTargets: number;
  hasReferences: boolean;
}

/** The template dependency structure that a key frame carries, and that later descriptors refer to. */
export interface DependencyStructure {
  readonly firstTemplateId: number;
  readonly targetCount: number;
  /** The highest layers in each decode target. */
  readonly targets: readonly { spatial: number; temporal: number }[];
  readonly templates: readonly Template[];
  /** The width times the height of the largest spatial layer, or 0 if the sizes are not given. */
  readonly pixels: number;
}

/**
 * The dependency descriptor header extension (RTP Payload Format for AV1, Appendix A.8), which describes the
 * layers of any codec. One instance is reused for every packet.
 */
export class DependencyDescriptor {
  startsFrame = false;
  endsFrame = false;
  frameNumber = 0;
  /** The structure that this packet carries, if any. */
  attached: DependencyStructure | undefined;
  /** Whether the packet says which decode targets are active, and a bit for each that is. */
  statesTargets = false;
  activeTargets = 0;
  spatial = 0;
  temporal = 0;
  /** Whether the higher temporal layers of this frame's spatial layer can be joined at this frame. */
  switchesUp = false;
  /** Whether the frame is part of no higher spatial layer's decode target. */
  standsAlone = false;
  hasReferences = false;
  /** The bits of the value at which the active targets are, or would be, and at which they end. */
  private activeStart = 0;
  private activeEnd = 0;

  /**
   * Reads the extension's value, given the stream's latest structure. Returns false if it is truncated or its
   * template is unknown. Only a packet that carries a structure makes an object.
   */
  read(bytes: Uint8Array, start: number, length: number, latest: DependencyStructure | undefined): boolean {
    bits.open(bytes, start, start + length);
    this.startsFrame = bits.read(1) === 1;
    this.endsFrame = bits.read(1) === 1;
    const templateId = bits.read(6);
    this.frameNumber = bits.read(16);
    const flags = length > MANDATORY_LENGTH ? bits.read(FLAG_COUNT) : 0;
    const hasStructure = (flags & 0x10) !== 0;
    const hasActiveTargets = (flags & 0x08) !== 0;
    const hasOwnIndications = (flags & 0x04) !== 0;
    const hasOwnReferences = (flags & 0x02) !== 0;

    this.attached = hasStructure ? readStructure() : undefined;
    const structure = hasStructure ? this.attached : latest;
    const template = structure?.templates[(templateId - structure.firstTemplateId) & (TEMPLATE_IDS - 1)];
    if (!structure || !template) return false;

    this.statesTargets = hasStructure || hasActiveTargets;
    this.activeStart = bits.position - 8 * start;
    this.activeTargets = hasActiveTargets
      ? bits.read(structure.targetCount)
      : (-1 >>> (32 - structure.targetCount)) | 0;
    this.activeEnd = bits.position - 8 * start;
    let targets = hasOwnIndications ? 0 : template.targets;
    let switchTargets = hasOwnIndications ? 0 : template.switchTargets;
    for (let target = 0; hasOwnIndications && target < structure.targetCount; target++) {
      const indication = bits.read(2);
      if (indication !== NOT_PRESENT) targets |= 1 << target;
      if (indication === SWITCH) switchTargets |= 1 << target;
    }
    this.hasReferences = hasOwnReferences ? bits.read(2) !== 0 : template.hasReferences;
    this.spatial = template.spatial;
    this.temporal = template.temporal;
    this.switchesUp = (template.fasterTargets & ~switchTargets) === 0;
    this.standsAlone = (template.largerTargets & targets) === 0;
    return !bits.overrun;
  }

  /** Returns a copy of an extension's value that states other active targets, or undefined if it is unreadable. */
  withActiveTargets(value: Buffer, structure: DependencyStructure, mask: number): Buffer | undefined {
    if (!this.read(value, 0, value.length, structure)) return undefined;
    const digits = [...value].map((byte) => byte.toString(2).padStart(8, '0')).join('');
    const head = digits.slice(0, this.activeStart).padEnd(8 * MANDATORY_LENGTH + FLAG_COUNT, '0');
    const flagAt = 8 * MANDATORY_LENGTH + 1;
    const active = (mask >>> 0)
      .toString(2)
      .padStart(this.attached?.targetCount ?? structure.targetCount, '0');
    const all = `${head.slice(0, flagAt)}1${head.slice(flagAt + 1)}${active}${digits.slice(this.activeEnd)}`;
    return Buffer.from((all.match(/.{1,8}/g) ?? []).map((byte) => Number.parseInt(byte.padEnd(8, '0'), 2)));
  }
}

function readStructure(): DependencyStructure | undefined {
  const firstTemplateId = bits.read(6);
  const targetCount = bits.read(5) + 1;
  const templates = readTemplateLayers();
  if (!templates) return undefined;

  // A decode target's layers are the highest among the frames that belong to it.
  const targets = Array.from({ length: targetCount }, () => ({ spatial: 0, temporal: 0 }));
  for (const template of templates) {
    for (const [index, target] of targets.entries()) {
      const indication = bits.read(2);
      if (indication === SWITCH) template.switchTargets |= 1 << index;
      if (indication === NOT_PRESENT) continue;
      template.targets |= 1 << index;
      target.spatial = Math.max(target.spatial, template.spatial);
      target.temporal = Math.max(target.temporal, template.temporal);
    }
  }
  for (const template of templates) {
    for (const [index, { spatial, temporal }] of targets.entries()) {
      if (spatial === template.spatial && temporal > template.temporal) template.fasterTargets |= 1 << index;
      if (spatial > template.spatial) template.largerTargets |= 1 << index;
    }
    for (; bits.read(1) === 1; bits.read(4)) template.hasReferences = true;
  }
  skipChains(targetCount, templates.length);

  const sizes = bits.read(1) === 1 ? (templates.at(-1) as Template).spatial + 1 : 0;
  let pixels = 0;
  for (let layer = 0; layer < sizes; layer++) pixels = (bits.read(16) + 1) * (bits.read(16) + 1);
  return bits.overrun ? undefined : { firstTemplateId, targetCount, targets, templates, pixels };
}

function readTemplateLayers(): Template[] | undefined {
  const templates: Template[] = [];
  let spatial = 0;
  let temporal = 0;
  while (templates.length < TEMPLATE_IDS && !bits.overrun) {
    const masks = { fasterTargets: 0, largerTargets: 0, targets: 0, switchTargets: 0 };
    templates.push({ spatial, temporal, ...masks, hasReferences: false });
    const next = bits.read(2);
    if (next === NO_MORE_TEMPLATES) return templates;
    if (next === NEXT_TEMPORAL) temporal++;
    if (next === NEXT_SPATIAL) {
      spatial++;
      temporal = 0;
    }
  }
  return undefined;
}

function skipChains(targetCount: number, templateCount: number): void {
  const chainCount = bits.readBelow(targetCount + 1);
  if (chainCount === 0) return;
  for (let target = 0; target < targetCount; target++) bits.readBelow(chainCount);
  for (let index = 0; index < templateCount * chainCount; index++) bits.read(4);
}
