import { DEFAULT_LIMITS } from '../../../src/util/limits.js';
import { EmbeddedStore } from '../../../src/store/embedded/store.js';
import { MemoryStore } from '../../../src/store/memory/store.js';
import { Folder } from '../../support/files.js';
import { quotaContract } from '../../support/quota-contract.js';
import { storeContract } from '../../support/store-contract.js';

storeContract('MemoryStore', (clock) => new MemoryStore(DEFAULT_LIMITS, clock));
quotaContract('MemoryStore', (limits, clock) => new MemoryStore(limits, clock));

const embedded = (limits, clock) => new EmbeddedStore(new Folder().path('store'), limits, clock);
storeContract('EmbeddedStore', (clock) => embedded(DEFAULT_LIMITS, clock));
quotaContract('EmbeddedStore', embedded);
