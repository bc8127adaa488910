import { holdsBatches, parseChunkName } from '../../catalog/catalog-rows.ts';
import { type Chunk, plainSource, type Source } from '../../catalog/directory.ts';
import { standsAlone } from '../../catalog/evidence.ts';
import { SYSTEM_SCHEMA } from '../../catalog/inventory.ts';
import { CATALOG_SCHEMA } from '../../catalog/server.ts';
import type { Shape } from '../../catalog/shapes.ts';
import type { Transaction } from '../../change/change.ts';
import { displayName, type QualifiedName, type Table } from '../../change/table.ts';
import type { RelationMessage } from '../../postgres/pgoutput.ts';
import type { Publisher } from '../publishing/publisher.ts';
import type { Scope, Survey } from '../survey.ts';

/** What a relation in the stream is, for as long as the server does not describe it anew. */
export class Route {
  readonly relation: RelationMessage;
  /** `unknown` until its first change that matters, because finding out may take a query. */
  kind: 'unknown' | 'catalog' | 'rows' | 'batches' | 'ignored';
  /** Set for `rows` and `batches`. */
  source: Source | null = null;
  chunk: Chunk | null = null;
  shape: Shape | null = null;
  /** The table's name at the latest change, and whether it is selected under that name. */
  name: QualifiedName | null = null;
  selected = false;
  /** The shape under that name, and the transaction that it was last checked for. */
  table: Table | null = null;
  tableIn: Transaction | null = null;

  constructor(relation: RelationMessage) {
    this.relation = relation;
    this.kind = relation.schema === CATALOG_SCHEMA ? 'catalog' : 'unknown';
  }
}

/** Maps the stream's relations to the tables that they belong to. */
export class Routes {
  readonly #routes = new Map<number, Route>();
  readonly #survey: Survey;
  readonly #publisher: Publisher;
  readonly #scope: Scope;

  constructor(survey: Survey, publisher: Publisher, scope: Scope) {
    this.#survey = survey;
    this.#publisher = publisher;
    this.#scope = scope;
  }

  describe(relation: RelationMessage): void {
    this.#routes.set(relation.oid, new Route(relation));
  }

  get(oid: number): Route {
    const route = this.#routes.get(oid);
    if (!route) throw new Error(`The stream has a change to relation ${oid}, which it never described`);
    return route;
  }

  /** Forgets the relations of chunks that the directory has forgotten. */
  prune(): void {
    const { chunks } = this.#survey.directory;
    for (const [oid, { chunk }] of this.#routes) {
      if (chunk?.oid && !chunks.has(chunk.id) && this.#survey.view.selected.has(chunk.source.oid))
        this.#routes.delete(oid);
    }
  }

  async resolve(route: Route, { xid, commitLsn }: Transaction): Promise<void> {
    const { relation } = route;
    const { directory } = this.#survey;
    const isLate = () => this.#publisher.steps.some((step) => step.late && step.relation.oid === relation.oid);
    const batches = holdsBatches(relation);
    const { membership, selected } = this.#survey.view;
    const isLive = membership.catalogStreamed && (directory.chunkOf(relation)?.live || selected.has(relation.oid));
    if (!isLive || !membership.placeOf(relation) || isLate()) await this.#survey.catchUp(xid);
    // Its copy must be on record before its first row, or that row would be sent twice.
    if (isLate()) await this.#publisher.owe();

    const known = directory.chunkOf(relation) ?? null;
    const chunk = known && !batches && (await this.#isDetached(known, relation)) ? null : known;
    const source = chunk?.source ?? (batches ? null : this.#tableOf(relation, commitLsn));
    if (chunk) directory.alias(chunk, relation);
    if (chunk && !batches) chunk.oid ??= relation.oid;
    Object.assign(route, { source, chunk, kind: source ? (batches ? 'batches' : 'rows') : 'ignored' });
    if (!source && !known && !batches && parseChunkName(relation.name)) this.#reportOrphan(relation);
  }

  /** A detached chunk is a plain table that still has its chunk's name and its place in the publication. */
  async #isDetached({ live, source }: Chunk, relation: RelationMessage): Promise<boolean> {
    return !live && this.#survey.view.selected.has(source.oid) && standsAlone(this.#scope.database, relation.oid);
  }

  #tableOf(relation: RelationMessage, commitLsn: bigint): Source | null {
    const hypertable = this.#survey.directory.sourceOf(relation, commitLsn);
    if (hypertable) return hypertable;
    if (SYSTEM_SCHEMA.test(relation.schema) || !this.#scope.selection.has('table', relation)) return null;
    return plainSource(relation);
  }

  #reportOrphan(relation: RelationMessage): void {
    this.#publisher.gaps.set('orphan', {
      kind: 'unknown_chunk',
      table: '',
      problem: `rows of ${displayName(relation)} were skipped: it and its hypertable were dropped before either was seen`,
      remedy: 'Run `hypertail setup --apply` as a superuser, which puts the catalog in the stream.',
    });
  }
}
