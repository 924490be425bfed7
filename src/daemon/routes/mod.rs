//! Every route of the API.

mod admin;
mod audit;
mod credentials;
mod events;
mod flows;
mod start;
mod wallet;

use crate::daemon::server::api::Api;

#[rustfmt::skip]
pub(super) fn all() -> Api {
    let mut api = Api::default();
    api.add("GET /healthz", "health", "Whether the daemon is up", admin::health);
    api.add("GET /metrics", "metrics", "Prometheus metrics", admin::metrics);
    api.add("GET /v1/status", "status", "The version, and whether the store is locked", admin::status);
    api.add("POST /v1/lock", "lock", "Forget every key, and stop all work on the store", admin::lock);
    api.add("POST /v1/unlock", "unlock", "Unlock the store; a new store takes this secret as its own", admin::unlock);

    api.add("GET /v1/wallets", "listWallets", "The names of all wallets", admin::wallets);
    api.add("POST /v1/wallets", "createWallet", "Create a wallet", admin::create_wallet);
    api.add("GET W", "getWallet", "A wallet's settings", wallet::settings);
    api.add("PUT W", "putWallet", "Create a wallet, or change its settings", admin::put_wallet);
    api.add("DELETE W", "deleteWallet", "Delete a wallet with all it holds, and its tokens", admin::delete_wallet);
    api.add("GET W/tokens", "listTokens", "A wallet's tokens", admin::tokens);
    api.add("POST W/tokens", "createToken", "Make a token that opens only this wallet", admin::create_token);
    api.add("DELETE W/tokens/{id}", "revokeToken", "Revoke a token", admin::revoke_token);
    api.add("POST W/backup", "backup", "The wallet as one encrypted file", wallet::backup);
    api.add("POST W/restore", "restore", "Restore a backup into a new or empty wallet, all or nothing", admin::restore);

    api.add("POST W/scan", "scan", "Handle a scanned offer, request or authorization response", flows::scan);
    api.add("GET W/issuances", "listIssuances", "Issuances that have not expired", flows::issuances);
    api.add("POST W/issuances", "startIssuance", "Preview an offer; nothing is redeemed", flows::start_issuance);
    api.add("GET W/issuances/{id}", "getIssuance", "An issuance's current state", flows::issuance);
    api.add("DELETE W/issuances/{id}", "cancelIssuance", "Cancel an issuance; what it stored stays", flows::cancel);
    api.add("POST W/issuances/{id}/accept", "accept", "Accept the offer, or try another code", flows::accept);
    api.add("POST W/issuances/{id}/authorize", "authorize", "Submit the authorization response", flows::authorize);
    api.add("POST W/issuances/{id}/resume", "resume", "Continue after an interruption or a deferral", flows::resume);
    api.add("GET W/issuances/{id}/export", "exportUnverified", "What could not be verified yet", flows::unverified);
    api.add("GET W/presentations", "listPresentations", "Presentations that have not expired", flows::presentations);
    api.add("POST W/presentations", "startPresentation", "Read a request; nothing is sent", flows::start_presentation);
    api.add("GET W/presentations/{id}", "getPresentation", "A presentation's current state", flows::presentation);
    api.add("POST W/presentations/{id}/approve", "approve", "Send what was shown, or a selection", flows::approve);
    api.add("POST W/presentations/{id}/decline", "decline", "Refuse the request", flows::decline);
    api.add("GET W/tasks", "listTasks", "What an app with externally held keys is asked to do", flows::tasks);
    api.add("POST W/tasks/{id}", "answerTask", "Answer a task, and get its flow's next state", flows::answer);
    api.add("GET W/events", "events", "Server-sent events for every change", events::stream);

    api.add("GET W/credentials", "listCredentials", "Credentials, oldest first", credentials::list);
    api.add("POST W/credentials", "importCredentials", "Verify and store credentials", credentials::import);
    api.add("GET W/credentials/{id}", "getCredential", "A credential with its claims", credentials::show);
    api.add("DELETE W/credentials/{id}", "deleteCredential", "Delete a credential and its keys", credentials::delete);
    api.add("GET W/credentials/{id}/export", "exportCredential", "Its standard form, without keys", credentials::export);
    api.add("GET W/credentials/{id}/pictures/{kind}", "getPicture", "A cached logo or background", credentials::picture);
    api.add("POST W/credentials/{id}/status", "checkStatus", "Check its status list now", credentials::status);
    api.add("POST W/credentials/{id}/refresh", "refresh", "Renew it at its issuer", flows::refresh);
    api.add("POST W/match", "match", "Evaluate a DCQL query or a presentation definition", credentials::matches);
    api.add("GET W/history", "history", "Who got which claims and when, newest first", wallet::history);
    api.add("GET W/audit", "audit", "A policy's decisions, oldest first", audit::entries);
    api.add("GET W/audit/verify", "verifyAudit", "Verify the audit log's chain, and give its head", audit::verify);
    api.add("GET W/trust", "listAnchors", "The trusted X.509 certificates", wallet::anchors);
    api.add("POST W/trust", "addAnchors", "Trust certificates", wallet::add_anchors);
    api.add("DELETE W/trust/{id}", "removeAnchor", "Stop trusting the one with this fingerprint", wallet::remove_anchor);
    api
}
