import { readFileSync } from 'node:fs';
import { Strategy } from '@node-saml/passport-saml';
import { start, verify } from './routes.js';

const options = JSON.parse(readFileSync('passport-saml.json', 'utf8'));
start(new Strategy(options, verify, verify));
