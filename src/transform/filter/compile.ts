import { nearMiss } from '../../config/spelling.ts';
import { FUNCTIONS, LOOPS } from './functions.ts';
import { add, matcher, OPERATORS, type Operator, subtract } from './operators.ts';
import { type Expression, parse } from './parser.ts';
import { Scope, VARIABLES } from './scope.ts';
import { ConditionError } from './tokens.ts';
import {
  asArray,
  asBoolean,
  asInteger,
  compare,
  EvaluationError,
  exact,
  isInteger,
  member,
  type Value,
} from './values.ts';

type Evaluate = (scope: Scope) => Value;
type Of<Kind> = Extract<Expression, { kind: Kind }>;

/** Turns a condition into a tree of closures. No JavaScript is ever made from its text. */
export function compileCondition(source: string): (scope: Scope) => boolean {
  const expression = parse(source);
  // All that is worked out at start shares one allowance of steps.
  NO_EVENT.restart();
  const evaluate = compile(expression, false);
  const arithmetic =
    expression.kind === 'binary' && ['+', '-', '*', '/', '%', '**', '..'].includes(expression.operator);
  if (arithmetic || (CONSTANTS.has(evaluate) && typeof evaluate(NO_EVENT) !== 'boolean')) {
    throw new ConditionError(
      'it must give true or false; are there quotes around all of it, or is a comparison missing',
      0,
    );
  }
  return (scope) => asBoolean(evaluate(scope.restart()));
}

const NO_EVENT = new Scope({ key: null, value: null, keySchema: null, valueSchema: null });
const CONSTANTS = new WeakSet<Evaluate>();

function constant(value: Value): Evaluate {
  const evaluate = () => value;
  CONSTANTS.add(evaluate);
  return evaluate;
}

/** What does not depend on the event is worked out once, so a fault in it shows at start. */
function folded(offset: number, inputs: readonly Evaluate[], evaluate: Evaluate): Evaluate {
  if (!inputs.every((input) => CONSTANTS.has(input))) return evaluate;
  try {
    return constant(evaluate(NO_EVENT));
  } catch (error) {
    throw error instanceof EvaluationError ? new ConditionError(error.message, offset) : error;
  }
}

function compile(node: Expression, inLoop: boolean): Evaluate {
  const applying = (operands: readonly Expression[], apply: (...values: Value[]) => Value) => {
    const inputs = operands.map((operand) => compile(operand, inLoop));
    return folded(node.offset, inputs, (scope) => apply(...inputs.map((input) => input(scope))));
  };
  switch (node.kind) {
    case 'literal':
      return constant(node.value);
    case 'element':
      if (!inLoop) throw new ConditionError('# and .name belong in a predicate, as in any(list, # > 0)', node.offset);
      return (scope) => scope.element;
    case 'variable':
    case 'member':
      return compilePath(node, inLoop);
    case 'list':
      return applying(node.items, (...items) => items);
    case 'map':
      return applying(
        node.entries.map(([, value]) => value),
        (...values) => Object.fromEntries(node.entries.map(([name], i) => [name, values[i] ?? null])),
      );
    case 'slice':
      return applying([node.target, node.from, node.to], slice);
    case 'unary':
      if (node.operator === '!') return applying([node.operand], (value) => !asBoolean(value));
      return applying([node.operand], (value) => (node.operator === '-' ? subtract : add)(0, value));
    case 'binary':
      return compileBinary(node, inLoop);
    case 'conditional': {
      const [test, yes, no] = [compile(node.test, inLoop), compile(node.yes, inLoop), compile(node.no, inLoop)];
      return (scope) => (asBoolean(test(scope)) ? yes(scope) : no(scope));
    }
    case 'call':
      return LOOPS.has(node.name) ? compileLoop(node, inLoop) : applying(node.args, builtIn(node));
  }
}

function compilePath(node: Of<'variable' | 'member'>, inLoop: boolean): Evaluate {
  const path: Evaluate[] = [];
  let root: Expression = node;
  for (; root.kind === 'member'; root = root.target) path.unshift(compile(root.name, inLoop));
  const names = (scope: Scope) => path.map((name) => name(scope));
  if (root.kind !== 'variable') {
    const target = compile(root, inLoop);
    return (scope) => names(scope).reduce(member, target(scope));
  }
  const { name, offset } = root;
  const variable = VARIABLES.find((known) => known === name);
  if (variable) return (scope) => scope.read(variable, names(scope));
  const hint = name === 'null' ? 'write nil' : `the variables are ${VARIABLES.join(', ')}, and text goes in quotes`;
  throw new ConditionError(`${name} is unknown; ${hint}`, offset);
}

function compileBinary(node: Of<'binary'>, inLoop: boolean): Evaluate {
  const left = compile(node.left, inLoop);
  if (node.operator === 'in' && node.right.kind === 'binary' && node.right.operator === '..') {
    const [low, high] = [compile(node.right.left, inLoop), compile(node.right.right, inLoop)];
    return (scope) => {
      const value = left(scope);
      return isInteger(value) && compare(value, low(scope)) >= 0 && compare(value, high(scope)) <= 0;
    };
  }
  const right = compile(node.right, inLoop);
  switch (node.operator) {
    case '&&':
      return (scope) => asBoolean(left(scope)) && asBoolean(right(scope));
    case '||':
      return (scope) => asBoolean(left(scope)) || asBoolean(right(scope));
    case '?:':
      return (scope) => asBoolean(left(scope)) || right(scope);
    case '??':
      return (scope) => left(scope) ?? right(scope);
    case '..':
      return folded(node.offset, [left, right], (scope) => range(left(scope), right(scope), scope));
  }
  const operator = node.operator === 'matches' ? matcher() : (OPERATORS.get(node.operator) as Operator);
  if (node.operator === 'matches') folded(node.right.offset, [right], (scope) => operator('', right(scope)));
  return folded(node.offset, [left, right], (scope) => operator(left(scope), right(scope)));
}

function compileLoop(node: Of<'call'>, inLoop: boolean): Evaluate {
  const [list, body] = node.args;
  const loop = LOOPS.get(node.name);
  if (!loop || !list || !body || node.args.length > 2) {
    throw new ConditionError(`${node.name} takes a list and a predicate`, node.offset);
  }
  const [items, each] = [compile(list, inLoop), compile(body, true)];
  return (scope) => {
    const outer = scope.element;
    const result = loop(asArray(items(scope) ?? []), (item) => {
      scope.spend(1);
      scope.element = item;
      return each(scope);
    });
    scope.element = outer;
    return result;
  };
}

function builtIn({ name, args, offset }: Of<'call'>): (...values: Value[]) => Value {
  if (name === 'now')
    throw new ConditionError(
      'now() is not supported, as a replay must filter the same way; use value.source.ts_ms',
      offset,
    );
  const found = FUNCTIONS.get(name);
  if (!found) {
    const meant = nearMiss(name, [...FUNCTIONS.keys(), ...LOOPS.keys()]);
    throw new ConditionError(
      `the function ${name} is not supported${meant ? `; the nearest is ${meant}` : ''}`,
      offset,
    );
  }
  const [least, most] = found.arity;
  if (args.length >= least && args.length <= most) return found.apply;
  const wanted = args.length < least ? `at least ${least}` : `at most ${most}`;
  throw new ConditionError(`${name} is given ${args.length} arguments and takes ${wanted}`, offset);
}

function slice(target: Value, from: Value, to: Value): Value {
  const [start, end] = [from, to].map((bound) => (bound === null ? undefined : Number(asInteger(bound))));
  if (typeof target === 'string') return [...target].slice(start, end).join('');
  return target === null ? null : asArray(target).slice(start, end);
}

function range(low: Value, high: Value, scope: Scope): Value {
  if (low === null || high === null) return null;
  const first = asInteger(low);
  const length = Math.max(0, Number(asInteger(high) - first) + 1);
  scope.spend(length);
  return Array.from({ length }, (_, i) => exact(first + BigInt(i)));
}
