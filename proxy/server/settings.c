#include "server/settings.h"

#include "base/memory.h"
#include "config/options.h"
#include "net/tls.h"

static bool load_certificates(struct settings *settings, struct buffer *errors)
{
    static const enum tls_peer_check checks[] = {
        [CLIENT_CERTIFICATES_NO] = TLS_PEER_IGNORED,
        [CLIENT_CERTIFICATES_OPTIONAL] = TLS_PEER_OPTIONAL,
        [CLIENT_CERTIFICATES_REQUIRED] = TLS_PEER_REQUIRED,
    };
    const struct config *config = &settings->config;
    if (config->tls.listen.count > 0) {
        struct tls_settings tls = {true, config->tls.cert_file, config->tls.key_file, config->tls.ca_file,
                                   checks[config->tls.client_certificates]};
        if (!tls.cert_file[0])
            buffer_printf(errors, "the TLS listener stays until a restart, and needs cert_file in [tls]\n");
        else
            settings->client_tls = tls_context_new(&tls, errors);
    }
    if (config->cluster.tls) {
        struct tls_settings tls = {false, config->cluster.tls_cert_file, config->cluster.tls_key_file,
                                   config->cluster.tls_ca_file,
                                   config->cluster.tls_verify ? TLS_PEER_REQUIRED : TLS_PEER_IGNORED};
        settings->node_tls = tls_context_new(&tls, errors);
    }
    return errors->length == 0;
}

struct settings *settings_load(const struct config_source *source, const struct config *running,
                               struct buffer *kept, struct buffer *errors)
{
    struct settings *settings = memory_new(sizeof *settings);
    if (config_load(source, &settings->config, errors)) {
        if (running)
            config_keep_fixed(running, &settings->config, kept);
        if (load_certificates(settings, errors))
            return settings;
    }
    settings_free(settings);
    return NULL;
}

struct settings *settings_copy(const struct settings *settings)
{
    struct settings *copy = memory_new(sizeof *copy);
    *copy = *settings;
    if (copy->client_tls)
        SSL_CTX_up_ref(copy->client_tls);
    if (copy->node_tls)
        SSL_CTX_up_ref(copy->node_tls);
    return copy;
}

void settings_replace(struct settings *settings, struct settings *next)
{
    SSL_CTX_free(settings->client_tls);
    SSL_CTX_free(settings->node_tls);
    *settings = *next;
    free(next);
}

void settings_free(struct settings *settings)
{
    SSL_CTX_free(settings->client_tls);
    SSL_CTX_free(settings->node_tls);
    free(settings);
}
