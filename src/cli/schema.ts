import { jsonSchema } from '../config/schema/kinds.js';
import { printJson } from './output.js';

export const schema = (): void => printJson(jsonSchema());
