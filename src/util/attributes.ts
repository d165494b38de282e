/**
 * Attribute values by name. The names come from peers, so these objects have no prototype, and `__proto__` is a name
 * like any other.
 */
export type Attributes = Readonly<Record<string, readonly string[]>>;

/** Builds attributes from name and value pairs. The values of a repeated name are concatenated in order. */
export function collectAttributes(entries: Iterable<readonly [string, readonly string[]]>): Attributes {
  const merged = Object.create(null) as Record<string, string[]>;
  for (const [name, values] of entries) {
    const mergedValues = (merged[name] ??= []);
    for (const value of values) mergedValues.push(value);
  }
  return merged;
}

/** Returns an attribute's values. It is safe on attributes that were parsed from JSON and so have a prototype again. */
export function valuesOf(attributes: Attributes, name: string): readonly string[] {
  return (Object.hasOwn(attributes, name) ? attributes[name] : undefined) ?? [];
}

/** Returns the first required attribute for which the user has none of the required values. */
export function unmetRequirement(required: Attributes, actual: Attributes): string | undefined {
  return Object.keys(required).find((name) => {
    const wanted = valuesOf(required, name);
    return !valuesOf(actual, name).some((value) => wanted.includes(value));
  });
}
