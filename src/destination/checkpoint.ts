/** Decides which position may be confirmed: the latest that has no undelivered message before it. */
export class Checkpoint {
  #taken = 0;
  #delivered = 0;
  #position = 0n;
  /** Positions that wait, each with the number of messages that came before it. */
  #marks: { messages: number; lsn: bigint }[] = [];

  get position(): bigint {
    return this.#position;
  }

  /** More messages are on their way to the sink. */
  taken(count: number): void {
    this.#taken += count;
  }

  /** Every message from before this position has been taken. */
  reached(lsn: bigint): void {
    const last = this.#marks.at(-1);
    if (lsn <= (last?.lsn ?? this.#position)) return;
    if (this.#taken <= this.#delivered) this.#position = lsn;
    else if (last?.messages === this.#taken) last.lsn = lsn;
    else this.#marks.push({ messages: this.#taken, lsn });
  }

  /** The sink holds this many more, in the order in which they were taken. */
  delivered(count: number): void {
    this.#delivered += count;
    const index = this.#marks.findLastIndex(({ messages }) => messages <= this.#delivered);
    this.#position = this.#marks[index]?.lsn ?? this.#position;
    this.#marks.splice(0, index + 1);
  }
}
