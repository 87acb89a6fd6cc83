#include "respan-scan/uri.h"

#include <ctype.h>
#include <stdlib.h>

static bool percent_decode(struct bytes text, char out[CREDENTIAL_SIZE])
{
    size_t length = 0;
    for (size_t i = 0; i < text.length; i++) {
        char byte = text.data[i];
        if (byte == '%') {
            if (i + 2 >= text.length || !isxdigit((unsigned char)text.data[i + 1]) ||
                !isxdigit((unsigned char)text.data[i + 2]))
                return false;
            byte = (char)strtoul((char[]){text.data[i + 1], text.data[i + 2], '\0'}, NULL, 16);
            i += 2;
        }
        if (byte == '\0' || length == CREDENTIAL_SIZE - 1)
            return false;
        out[length++] = byte;
    }
    out[length] = '\0';
    return true;
}

static bool parse_credentials(struct bytes text, struct flags *flags)
{
    if (bytes_contain(text, ":") && !percent_decode(bytes_split(&text, ':'), flags->user))
        return false;
    return percent_decode(text, flags->password);
}

static bool parse_server(struct bytes text, struct address *server)
{
    struct buffer whole = {0};
    buffer_append(&whole, text);
    if (!bytes_contain(text, ":") || text.data[text.length - 1] == ']')
        buffer_printf(&whole, ":%u", server->port);
    bool valid = address_parse(buffer_bytes(&whole), server) == NULL;
    buffer_free(&whole);
    return valid;
}

bool uri_parse(struct bytes text, struct flags *flags)
{
    struct bytes scheme = bytes_split(&text, ':');
    bool secure = bytes_is(scheme, "rediss") || bytes_is(scheme, "valkeys");
    if (!(secure || bytes_is(scheme, "redis") || bytes_is(scheme, "valkey")) || !bytes_start_with(text, "//"))
        return false;
    flags->tls |= secure;
    text = bytes_skip(text, 2);

    const char *at = memrchr(text.data, '@', text.length);
    if (at) {
        struct bytes credentials = {text.data, (size_t)(at - text.data)};
        if (!parse_credentials(credentials, flags))
            return false;
        text = bytes_skip(text, credentials.length + 1);
    }
    struct bytes server = bytes_split(&text, '/');
    bool is_database =
        text.length == 0 || (bytes_to_uint64(text, &flags->database) && flags->database <= MAX_DATABASE);
    return is_database && parse_server(server, &flags->server);
}
