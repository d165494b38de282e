import express from 'express';

/** What a start is measured against. */
express()
  .get('/readyz', (_, response) => void response.send('ready'))
  .listen(Number(process.argv[2]), '127.0.0.1');
