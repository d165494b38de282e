// The entry point of the worker thread that reads a large metadata document. `load.ts` starts it.
import { parentPort, workerData } from 'node:worker_threads';
import { type Batch, batchReader, type WorkerInput } from './batches.js';

const readBatch = batchReader(workerData as WorkerInput);

parentPort?.on('message', (batch: Batch) => parentPort?.postMessage(readBatch(batch)));
