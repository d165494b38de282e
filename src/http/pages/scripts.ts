import { compact } from './html.js';

export const AUTO_POST_SCRIPT = 'document.forms[0].submit()';

/**
 * Makes the console's Copy buttons work. It falls back to execCommand, because browsers offer the clipboard API only
 * over https and on loopback.
 */
export const COPY_SCRIPT =
  "for(const b of document.querySelectorAll('.copy button'))b.onclick=async()=>{const p=b.previousElementSibling;" +
  'getSelection().selectAllChildren(p);try{await navigator.clipboard.writeText(p.textContent)}' +
  "catch{if(!document.execCommand('copy'))return}b.textContent='Copied';setTimeout(()=>b.textContent='Copy',2000)}";

/**
 * Ignores a second submission within five seconds. After a double click, the first submission would use up a one-time
 * code, and the browser would show only the second response, which refuses that code. `sentAt=-1e9` means that nothing
 * has been submitted yet.
 */
const SUBMIT_ONCE = `
  let sentAt=-1e9;
  addEventListener('submit',e=>{if(e.timeStamp-sentAt<5000)e.preventDefault();else sentAt=e.timeStamp});
  addEventListener('pageshow',()=>sentAt=-1e9);`;

/**
 * Makes the button that shows the password work. The password is hidden again before it is sent, so that the browser
 * does not remember it as ordinary text.
 */
const SHOW_PASSWORD = `
  for(const b of document.querySelectorAll('.reveal')){
    const i=b.form.password,show=on=>{i.type=on?'text':'password';b.textContent=on?b.dataset.hide:b.dataset.show};
    b.hidden=false;
    b.onclick=()=>show(i.type=='password');
    b.form.addEventListener('submit',()=>show(false))
  }`;

/**
 * Calls WebAuthn for each passkey form, and submits the result. The form's `data-passkey` attribute holds the WebAuthn
 * options. Options that have a `user` register a passkey, and other options log in with a passkey. `bytes` and `text`
 * decode and encode base64url.
 */
const PASSKEY = `
  const bytes=t=>Uint8Array.from(atob(t.replace(/-/g,'+').replace(/_/g,'/')),c=>c.charCodeAt(0)),
    text=b=>b&&btoa(String.fromCharCode(...new Uint8Array(b))).replace(/\\+/g,'-').replace(/\\//g,'_').replace(/=/g,'');
  if(window.PublicKeyCredential)for(const f of document.querySelectorAll('form[data-passkey]')){
    f.hidden=false;
    f.querySelector('button').onclick=async()=>{
      const o=JSON.parse(f.dataset.passkey,(k,v)=>k=='challenge'?bytes(v):v);
      for(const c of[o.user??[],o.allowCredentials??[],o.excludeCredentials??[]].flat())c.id=bytes(c.id);
      try{
        const{id,response:r}=await navigator.credentials[o.user?'create':'get']({publicKey:o}),response={transports:r.getTransports?.()};
        for(const k of['clientDataJSON','attestationObject','authenticatorData','signature','userHandle'])response[k]=text(r[k]);
        f.passkey.value=JSON.stringify({id,response});
        f.submit()
      }catch{f.querySelector('.alert').hidden=false}
    }
  }`;

export const FORM_SCRIPT = compact(SUBMIT_ONCE + SHOW_PASSWORD + PASSKEY);
