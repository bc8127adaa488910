import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { answerKey, player } from './playback.js';
import { RECORDINGS } from './scenarios.js';

const OUTDATED = 'Record it again, as docs/testing.md describes.';

test.for(RECORDINGS)('what $version sent with markers $markers gives the right events', async ({ file, steps }) => {
  const [start, ...recorded] = readFileSync(file, 'utf8').trimEnd().split('\n').map(JSON.parse);
  expect(
    recorded.map(({ statement }) => statement),
    OUTDATED,
  ).toEqual(steps.map(([statement]) => statement));
  let { answers } = start;
  const play = await player(async (_, values) => {
    const index = answers.findIndex(([key]) => key === answerKey(values));
    if (index < 0) throw new Error(`The recording has no answer for ${answerKey(values)}. ${OUTDATED}`);
    return answers.splice(index, 1)[0][1];
  });
  for (const [index, [statement, expected]] of steps.entries()) {
    ({ answers } = recorded[index]);
    expect(await play(recorded[index].wire), statement).toEqual(expected);
  }
});
