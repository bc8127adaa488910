/** Reads a position as PostgreSQL prints it, such as `0/1A2B3C8`. */
export function parseLsn(text: string): bigint {
  const match = /^([0-9A-F]{1,8})\/([0-9A-F]{1,8})$/i.exec(text);
  if (!match) throw new Error(`"${text}" is not a WAL position`);
  return (BigInt(`0x${match[1]}`) << 32n) | BigInt(`0x${match[2]}`);
}

export function formatLsn(lsn: bigint): string {
  return `${Number(lsn >> 32n).toString(16)}/${Number(lsn & 0xffffffffn).toString(16)}`.toUpperCase();
}

/** Sixteen hex digits, so that text order is WAL order. */
export const sortableLsn = (lsn: bigint): string => lsn.toString(16).toUpperCase().padStart(16, '0');
