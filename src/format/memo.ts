/** Remembers the last result, for fragments that stay the same through a transaction or a millisecond. */
export function memoLast<Input, Output>(compute: (input: Input) => Output): (input: Input) => Output {
  let lastInput: Input | undefined;
  let lastOutput: Output | undefined;
  return (input) => {
    if (lastOutput === undefined || lastInput !== input) {
      lastOutput = compute(input);
      lastInput = input;
    }
    return lastOutput;
  };
}

/** Remembers a result for as long as its object lives. */
export function memoWeak<Input extends object, Output>(compute: (input: Input) => Output): (input: Input) => Output {
  const outputs = new WeakMap<Input, Output>();
  return (input) => {
    let output = outputs.get(input);
    if (output === undefined) {
      output = compute(input);
      outputs.set(input, output);
    }
    return output;
  };
}

export function once<Output>(compute: () => Output): () => Output {
  let output: Output | undefined;
  return () => {
    output ??= compute();
    return output;
  };
}
