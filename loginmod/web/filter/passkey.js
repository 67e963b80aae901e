// Fills each input[data-passkey] with the browser's answer when its form is submitted.
// The attribute holds WebAuthn options as JSON, with binary values in base64url.
"use strict";
(() => {
  const decode = (text) =>
    Uint8Array.from(atob(text.replace(/-/g, "+").replace(/_/g, "/")), (c) => c.charCodeAt(0));
  const encode = (buffer) =>
    btoa(String.fromCharCode(...new Uint8Array(buffer)))
      .replace(/\+/g, "-").replace(/\//g, "_").replace(/=/g, "");

  async function ask(options) {
    options.challenge = decode(options.challenge);
    for (const known of options.allowCredentials || options.excludeCredentials || []) {
      known.id = decode(known.id);
    }
    // Only the options for a new passkey name a user.
    if (!options.user) return navigator.credentials.get({ publicKey: options });
    options.user.id = decode(options.user.id);
    return navigator.credentials.create({ publicKey: options });
  }

  function asJson(credential) {
    const given = credential.response;
    const parts = given.attestationObject
      ? ["clientDataJSON", "attestationObject"]
      : ["clientDataJSON", "authenticatorData", "signature", "userHandle"];
    const response = {};
    for (const part of parts) {
      if (given[part]) response[part] = encode(given[part]);
    }
    if (given.getTransports) response.transports = given.getTransports();
    const { id, type } = credential;
    return JSON.stringify({ id, rawId: encode(credential.rawId), type, response });
  }

  function drive(input) {
    const form = input.form;
    const button = form.querySelector("[type=submit]");
    const messages = form.querySelectorAll("[data-passkey-error]");
    const show = (kind) => {
      for (const message of messages) message.hidden = message.dataset.passkeyError !== kind;
    };
    let waiting = false;

    async function answer(submitter, quietly) {
      if (waiting) return;
      if (!window.PublicKeyCredential) return show("unsupported");
      waiting = true;
      show(null);
      try {
        input.value = asJson(await ask(JSON.parse(input.dataset.passkey)));
        form.requestSubmit(submitter);
      } catch (error) {
        if (error.name === "InvalidStateError") show("registered");
        else if (error.name === "SecurityError") show("address");
        else if (!quietly) show("cancelled");
      } finally {
        waiting = false;
      }
    }

    // A page that comes back from the browser's history may still hold an answer that is used up.
    input.value = "";
    addEventListener("pageshow", (event) => {
      if (event.persisted) input.value = "";
    });
    form.addEventListener("submit", (event) => {
      // A second click sends the same answer, and so gets the outcome of the first.
      if (input.value) return;
      event.preventDefault();
      answer(event.submitter, false);
    });
    if ("focus" in input.dataset) button.focus();
    // Some browsers refuse to ask before a click. That is no error: the button is still there.
    if ("start" in input.dataset) answer(button, true);
  }

  for (const input of document.querySelectorAll("input[data-passkey]:not([data-driven])")) {
    input.dataset.driven = "";
    drive(input);
  }
})();
