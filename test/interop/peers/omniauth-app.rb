# A Rack application behind omniauth-saml. It reads its settings from the current folder.
require 'json'
require 'omniauth-saml'
require 'rack'
require 'rack/handler/webrick'

settings = JSON.parse(File.read('settings.json'), symbolize_names: true)
idp = OneLogin::RubySaml::IdpMetadataParser.new.parse_to_hash(File.read('idp.xml'))
keys = { certificate: File.read('certificate.pem'), private_key: File.read('key.pem') }

# OmniAuth 2 starts a login only on a POST with a CSRF token, which has no bearing on SAML.
OmniAuth.config.allowed_request_methods = [:get]
OmniAuth.config.silence_get_warning = true
OmniAuth.config.request_validation_phase = nil
OmniAuth.config.on_failure = ->(env) { [403, {}, [env['omniauth.error'].message]] }
$stdout.sync = true

app = Rack::Builder.new do
  # Sessions are kept on the server, so that a logout also ends them for a copy of the cookie.
  use Rack::Session::Pool
  use OmniAuth::Strategies::SAML, idp.merge(keys, settings[:saml])
  run(lambda do |env|
    session = env['rack.session']
    case env['PATH_INFO']
    when '/auth/saml/callback'
      session['attributes'] = env['omniauth.auth'].extra.raw_info.all.to_h.except('fingerprint')
      [200, {}, ['Welcome']]
    when '/session'
      login = session['saml_uid'] && { nameId: session['saml_uid'], attributes: session['attributes'] }
      [200, {}, [login.to_json]]
    when '/goodbye' then [200, {}, ['Goodbye']]
    else [404, {}, []]
    end
  end)
end

Rack::Handler::WEBrick.run(app.to_app, Host: '127.0.0.1', Port: settings[:port], AccessLog: [])
