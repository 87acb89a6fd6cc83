#include "net/tls.h"

#include <openssl/err.h>
#include <openssl/x509v3.h>

enum {
    NOT_AN_IP_ADDRESS = -2 /* from X509_check_ip_asc */
};

static const char *last_error(void)
{
    unsigned long code = ERR_peek_error();
    const char *reason =
        ERR_GET_LIB(code) == ERR_LIB_SYS ? strerror(ERR_GET_REASON(code)) : ERR_reason_error_string(code);
    ERR_clear_error();
    return reason ? reason : "TLS failure";
}

/* Returns the file that could not be used, or NULL. */
static const char *load_files(SSL_CTX *context, const struct tls_settings *settings)
{
    if (settings->cert_file[0]) {
        if (SSL_CTX_use_certificate_chain_file(context, settings->cert_file) != 1)
            return settings->cert_file;
        if (SSL_CTX_use_PrivateKey_file(context, settings->key_file, SSL_FILETYPE_PEM) != 1 ||
            SSL_CTX_check_private_key(context) != 1)
            return settings->key_file;
    }
    if (settings->ca_file[0])
        return SSL_CTX_load_verify_locations(context, settings->ca_file, NULL) == 1 ? NULL
                                                                                    : settings->ca_file;
    bool needs_authorities = !settings->accepts && settings->peer_check != TLS_PEER_IGNORED;
    return !needs_authorities || SSL_CTX_set_default_verify_paths(context) == 1 ? NULL
                                                                                : "the system's authorities";
}

SSL_CTX *tls_context_new(const struct tls_settings *settings, struct buffer *errors)
{
    static const int modes[] = {
        [TLS_PEER_IGNORED] = SSL_VERIFY_NONE,
        [TLS_PEER_OPTIONAL] = SSL_VERIFY_PEER,
        [TLS_PEER_REQUIRED] = SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT,
    };
    static char no_passphrase[] = ""; /* so that an encrypted key fails instead of prompting */

    SSL_CTX *context = SSL_CTX_new(settings->accepts ? TLS_server_method() : TLS_client_method());
    if (!context) {
        buffer_printf(errors, "cannot set up TLS: %s\n", last_error());
        return NULL;
    }
    SSL_CTX_set_min_proto_version(context, TLS1_2_VERSION);
    SSL_CTX_set_options(context,
                        SSL_OP_NO_RENEGOTIATION | SSL_OP_NO_COMPRESSION | SSL_OP_IGNORE_UNEXPECTED_EOF);
    SSL_CTX_set_mode(context, SSL_MODE_ENABLE_PARTIAL_WRITE | SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER |
                                  SSL_MODE_RELEASE_BUFFERS);
    SSL_CTX_set_read_ahead(context, 1);
    SSL_CTX_set_verify(context, modes[settings->peer_check], NULL);
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
    SSL_CTX_set_session_id_context(context, (const unsigned char *)"respan", 6);
    SSL_CTX_set_default_passwd_cb_userdata(context, no_passphrase);

    const char *unusable = load_files(context, settings);
    if (!unusable)
        return context;
    buffer_printf(errors, "cannot use %s for TLS: %s\n", unusable, last_error());
    SSL_CTX_free(context);
    return NULL;
}

static SSL *new_session(SSL_CTX *context, int fd)
{
    SSL *session = SSL_new(context);
    if (session && SSL_set_fd(session, fd) == 1)
        return session;
    SSL_free(session);
    return NULL;
}

SSL *tls_accept(SSL_CTX *context, int fd)
{
    SSL *session = new_session(context, fd);
    if (session)
        SSL_set_accept_state(session);
    return session;
}

SSL *tls_connect(SSL_CTX *context, int fd, const char *name)
{
    SSL *session = new_session(context, fd);
    if (!session)
        return NULL;
    SSL_set_connect_state(session);
    SSL_set_hostflags(session, X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS);
    bool is_ip = X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(session), name) == 1;
    ERR_clear_error();
    if (is_ip ||
        (name[0] && SSL_set1_host(session, name) == 1 && SSL_set_tlsext_host_name(session, name) == 1))
        return session;
    SSL_free(session);
    return NULL;
}

/* OpenSSL can take several host names, but not a name or else an IP address. */
static int excuse_other_name(int is_valid, X509_STORE_CTX *store)
{
    int error = X509_STORE_CTX_get_error(store);
    if (is_valid || (error != X509_V_ERR_HOSTNAME_MISMATCH && error != X509_V_ERR_IP_ADDRESS_MISMATCH))
        return is_valid;
    const SSL *session = X509_STORE_CTX_get_ex_data(store, SSL_get_ex_data_X509_STORE_CTX_idx());
    const char *name = SSL_get_app_data(session);
    X509 *certificate = X509_STORE_CTX_get0_cert(store);
    int match = X509_check_ip_asc(certificate, name, 0);
    if (match == NOT_AN_IP_ADDRESS)
        match = X509_check_host(certificate, name, 0, X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS, NULL);
    if (match == 1)
        X509_STORE_CTX_set_error(store, X509_V_OK);
    return match == 1;
}

void tls_allow_name(SSL *session, const char *name)
{
    /* To OpenSSL, a name that begins with a dot stands for any below it. */
    if (name[0] && name[0] != '.' && SSL_set_app_data(session, name) == 1)
        SSL_set_verify(session, SSL_get_verify_mode(session), excuse_other_name);
}

const char *tls_failure(const SSL *session)
{
    const char *reason = last_error();
    long verdict = SSL_get_verify_result(session);
    bool verifies = SSL_get_verify_mode(session) != SSL_VERIFY_NONE;
    return verifies && verdict != X509_V_OK ? X509_verify_cert_error_string(verdict) : reason;
}
