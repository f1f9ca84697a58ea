import { extensionTable, type Mapping } from '../../../leg/mapping.ts';

const stripped = new WeakMap<Mapping, Mapping>();

/**
 * The same mapping, except that it leaves out the dependency descriptor, which the source sends under `id`.
 */
export function withoutDescriptor(mapping: Mapping, id: number): Mapping {
  if (!mapping.extensionIds[id]) return mapping;
  let result = stripped.get(mapping);
  if (!result) {
    const pairs = [...mapping.extensionIds.entries()].filter(([from, to]) => to !== 0 && from !== id);
    result = { ...mapping, extensionIds: extensionTable(pairs) };
    stripped.set(mapping, result);
  }
  return result;
}
