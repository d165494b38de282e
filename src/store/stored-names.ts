/**
 * Maps top-level fields between their names in the code and their names in stored data. The stored names cannot change,
 * because existing stores and backups contain them.
 */
export class StoredNames {
  private readonly storedNames: ReadonlyMap<string, string>;
  private readonly codeNames: ReadonlyMap<string, string>;

  /** Each key is a field's name in the code, and its value is the stored name. */
  constructor(names: Readonly<Record<string, string>>) {
    this.storedNames = new Map(Object.entries(names));
    this.codeNames = new Map(Object.entries(names).map(([code, stored]) => [stored, code]));
  }

  toStored(record: object): object {
    return renameFields(record, this.storedNames);
  }

  fromStored<T extends object>(stored: object): T {
    return renameFields(stored, this.codeNames) as T;
  }
}

/** The order of the fields is preserved. */
function renameFields(record: object, names: ReadonlyMap<string, string>): object {
  const renamed: Record<string, unknown> = {};
  for (const [name, value] of Object.entries(record)) renamed[names.get(name) ?? name] = value;
  return renamed;
}
