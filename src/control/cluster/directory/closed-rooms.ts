import type { RoomRecord } from '../../service/records.ts';

const MAX_REMEMBERED = 20_000;

/**
 * Names one life of a room. A room keeps its creation time when it moves, and a new room with its id has
 * another.
 */
export function lifeOf({ id, createdAt }: Pick<RoomRecord, 'id' | 'createdAt'>): string {
  return `${id} ${createdAt}`;
}

/**
 * The rooms that have lately ended anywhere in the cluster. Each node keeps this list in memory, because it
 * is needed exactly when Redis has missed or lost a deletion.
 */
export class ClosedRooms {
  private readonly lives = new Set<string>();

  add(life: string): void {
    this.lives.add(life);
    if (this.lives.size > MAX_REMEMBERED) this.lives.delete(this.lives.values().next().value as string);
  }

  has(life: string): boolean {
    return this.lives.has(life);
  }

  all(): string[] {
    return [...this.lives];
  }
}
