//! Resolution, and which key a document authorises.
