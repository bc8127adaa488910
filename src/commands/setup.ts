import { adoptSelection } from '../capture/adoption.ts';
import { editNotes, notesOf, readNotes } from '../capture/notes.ts';
import { ensurePublications } from '../capture/publishing/publications.ts';
import { Publisher } from '../capture/publishing/publisher.ts';
import { type Script, type SetupChoices, setupScript } from '../capture/setup/script.ts';
import { Survey, viewOf } from '../capture/survey.ts';
import { HypertailError } from '../errors.ts';
import { claimSlot, lineageOf, standingOf } from '../pipeline/claim.ts';
import { requireServer } from '../pipeline/requirements.ts';
import { type Connected, requireSelection, type Setting, withDatabase } from '../pipeline/setting.ts';
import { connect, sever } from '../postgres/connect.ts';
import { identifier } from '../postgres/sql.ts';
import { reportTables } from './check.ts';

export interface SetupOptions extends SetupChoices {
  apply: boolean;
  /** The role that streams, when it is not the one that runs `setup`. */
  role: string | undefined;
}

export async function setup(setting: Setting, options: SetupOptions): Promise<string> {
  requireSelection(setting);
  const printed = await withDatabase(setting, async (scope) => {
    requireServer(scope);
    const script = await setupScript(scope, await viewOf(scope), options);
    return options.apply ? apply(setting, scope, script, options) : print(scope, script, options);
  });
  if (printed) return printed;
  // A new connection has the new settings.
  return withDatabase(setting, async (scope) => {
    await publishExisting(setting, scope);
    return `Setup is done.\n\n${reportTables(scope, await viewOf(scope))}`;
  });
}

const ownerSql = ({ names }: Connected, role: string | undefined) =>
  role
    ? [names.main, names.inserts].map((name) => `ALTER PUBLICATION ${identifier(name)} OWNER TO ${identifier(role)}`)
    : [];

function print(scope: Connected, { publications, capture, identities }: Script, { role }: SetupOptions): string {
  const { server } = scope;
  const owner = ownerSql(scope, role ?? (server.superuser ? undefined : server.role));
  const statements = ['BEGIN', ...publications, ...capture, ...owner, 'COMMIT', ...identities];
  const head = `-- Run this as a superuser in the database ${JSON.stringify(server.database)}, then start Hypertail.`;
  return [head, ...statements.map((sql) => `${sql};`)].join('\n\n');
}

async function apply(setting: Setting, scope: Connected, script: Script, { role }: SetupOptions): Promise<null> {
  const { database, server, names } = scope;
  const { log } = setting;
  if (!server.superuser) {
    throw new HypertailError(`\`hypertail setup --apply\` needs a superuser, which ${server.role} is not`, {
      remedy: `Connect as one, with POSTGRESQL_CONNECTION and --role ${server.role}, or hand one the SQL that \`hypertail setup\` prints.`,
    });
  }
  // Creating the slot and changing an identity can wait for long, which the side channel does not allow.
  const patient = await connect([database.attempt]);
  try {
    await ensurePublications(database, server, names, { create: true, log });
    await editNotes(database, names, async (_, db) => {
      for (const sql of [...script.capture, ...ownerSql(scope, role)]) await db.query(sql);
    });
    for (const sql of script.identities) await patient.query(sql);
    if (setting.temporary) return null;
    const identity = { ...(await lineageOf(scope)), streamedFrom: null };
    const creating = { ...setting, config: withSlotCreation(setting) };
    await claimSlot(creating, scope, await standingOf(setting, scope), identity, patient);
    return null;
  } finally {
    sever(patient);
  }
}

const withSlotCreation = ({ config }: Setting): Setting['config'] => ({
  ...config,
  postgresql: { ...config.postgresql, replicationslot: { ...config.postgresql.replicationslot, create: true } },
});

/** Publishes what exists, which the streaming role may not own. A change of patterns is left to the next start. */
async function publishExisting({ slot, log }: Setting, scope: Connected): Promise<void> {
  const own = notesOf(await readNotes(scope.database, scope.names), slot);
  const survey = new Survey(scope);
  const publisher = new Publisher(scope, survey, slot, log);
  const adoption = { scope, survey, publisher, slot, log, signal: new AbortController().signal };
  if (own?.origin === 'fresh') await adoptSelection(adoption, own, 'later');
  else if (own?.origin === null) await publisher.pass();
}
