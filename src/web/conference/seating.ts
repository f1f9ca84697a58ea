/** The order of the participants' tiles. People stay where they are, until a speaker needs their seat. */
export class Seating {
  private seats = new Map<string, number>();
  /** Everyone who has spoken, the latest last. */
  private readonly speakers = new Set<string>();
  private nextSeat = 0;

  /** Seats newcomers at the end, and forgets those who have left. */
  update(present: readonly string[]): void {
    this.seats = new Map(present.map((id) => [id, this.seats.get(id) ?? this.nextSeat++]));
    for (const id of this.speakers) if (!this.seats.has(id)) this.speakers.delete(id);
  }

  seatOf(id: string): number {
    return this.seats.get(id) ?? this.nextSeat;
  }

  /** If the speaker is not on screen, they change seats with whoever there has been silent longest. */
  promote(speaker: string, onScreen: ReadonlySet<string>): void {
    if (!this.seats.has(speaker)) return;
    this.speakers.delete(speaker);
    this.speakers.add(speaker);
    if (onScreen.has(speaker)) return;
    const neverSpoke = [...this.seats.keys()].filter((id) => !this.speakers.has(id)).reverse();
    const quietest = [...neverSpoke, ...this.speakers].find((id) => onScreen.has(id));
    if (quietest === undefined) return;
    const seat = this.seatOf(quietest);
    this.seats.set(quietest, this.seatOf(speaker));
    this.seats.set(speaker, seat);
  }
}
