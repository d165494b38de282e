import express from 'express';

/** This minimal Express server is the baseline for Signet’s startup time. */
express()
  .get('/readyz', (_, response) => void response.send('ready'))
  .listen(Number(process.argv[2]), '127.0.0.1');
