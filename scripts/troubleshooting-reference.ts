import { ERROR_GROUPS } from '../src/util/error-codes.js';
import { table } from './markdown.js';

export function troubleshootingReference(): string {
  const sections = Object.entries(ERROR_GROUPS).map(([title, codes]) => {
    const rows = Object.entries(codes).map(([code, { message, fix }]) => [`\`${code}\``, message, fix]);
    return `## ${title}\n\n${table(['Code', 'Meaning', 'Fix'], rows)}`;
  });
  return sections.join('\n\n');
}
