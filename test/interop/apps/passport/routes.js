// The part of the application that stays the same when it moves from passport-saml to Signet.
import express from 'express';
import session from 'express-session';
import passport from 'passport';

export const verify = (profile, done) => done(null, profile.email ? { ...profile } : false);

export function start(strategy, ...middleware) {
  passport.use(strategy);
  passport.serializeUser((user, done) => done(null, user));
  passport.deserializeUser((user, done) => done(null, user));
  const app = express();
  app.use(express.urlencoded({ extended: false }));
  const secret = process.env.SESSION_SECRET;
  app.use(session({ secret, resave: false, saveUninitialized: false, cookie: { sameSite: 'lax' } }));
  app.use(passport.session(), ...middleware);
  app.get('/login', passport.authenticate('saml'));
  app.post('/login/callback', passport.authenticate('saml', { failureRedirect: '/denied' }), (request, response) =>
    response.redirect(request.body.RelayState === 'reports' ? '/?reports' : '/'),
  );
  app.post('/logout', (request, response, next) =>
    strategy.logout(request, (error, url) => (error ? next(error) : request.logout(() => response.redirect(url)))),
  );
  app.all('/logout/callback', passport.authenticate('saml'), (_request, response) => response.redirect('/'));
  app.get('/', (request, response) => response.json({ user: request.user }));
  app.listen(process.env.PORT, '127.0.0.1', () => console.log('Listening'));
}
