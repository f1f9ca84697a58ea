/**
 * Keeps results for the length of one step. Most m-lines of a large SDP repeat one another's formats, and the
 * parser gives those the same lists. Each later step then works once for all of them, and shares its result in
 * turn, so none of these lists may be changed.
 */
export class Memo<Result> {
  readonly #known = new Map<object, { inputs: readonly unknown[]; result: Result }>();

  /** Returns the last result for `list` if the other `inputs` are the same too, and otherwise a new one. */
  get(list: object, inputs: readonly unknown[], make: () => Result): Result {
    const known = this.#known.get(list);
    if (known?.inputs.every((input, index) => input === inputs[index])) return known.result;
    const result = make();
    this.#known.set(list, { inputs, result });
    return result;
  }
}
