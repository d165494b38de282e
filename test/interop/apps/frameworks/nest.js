import { Body, Controller, Get, Module, Post, Redirect, Req } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import helmet from 'helmet';
import { port, signetAt } from './signet.js';

const signet = await signetAt();

class Pages {
  me(request) {
    return signet.identityOf(request);
  }

  echo(body) {
    return body;
  }

  async leave(request) {
    return { url: (await signet.logout('sp', request)).redirectTo };
  }
}

class App {
  configure(consumer) {
    consumer.apply(signet.requireLogin('sp')).forRoutes('private');
  }
}

// The decorators are called as functions, so that this file needs no compiler.
function decorate(name, parameter, ...decorators) {
  parameter(Pages.prototype, name, 0);
  for (const decorator of decorators)
    decorator(Pages.prototype, name, Object.getOwnPropertyDescriptor(Pages.prototype, name));
}
decorate('me', Req(), Get('private'));
decorate('echo', Body(), Post('echo'));
decorate('leave', Req(), Post('leave'), Redirect('', 303));
Controller()(Pages);
Module({ controllers: [Pages] })(App);

const app = await NestFactory.create(App, { logger: ['error'] });
app.use(helmet());
app.use(signet.router);
await app.listen(port, '127.0.0.1');
console.log('Listening');
