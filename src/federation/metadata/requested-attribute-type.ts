// This type has its own file because the package's public types include it. From model.ts they would reach the ASN.1
// packages, whose declarations do not compile under `module: node16`.
export interface RequestedAttribute {
  readonly name: string;
  readonly nameFormat?: string;
  readonly friendlyName?: string;
  readonly isRequired?: boolean;
  /** If present, the SP requests only these values. */
  readonly values?: readonly string[];
}
