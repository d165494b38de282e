export const BEARER = 'urn:oasis:names:tc:SAML:2.0:cm:bearer';
