/* Appends RESP to a buffer: replies for clients and commands for nodes. `protocol` is 2 or 3. No I/O. */
#pragma once

#include "base/buffer.h"

enum {
    RESP_HEADER_SIZE = 24
};

/* Writes a line such as `$12\r\n` into at most RESP_HEADER_SIZE bytes, and returns its length. */
size_t resp_format_header(char *out, char type, int64_t number);

void resp_header(struct buffer *out, char type, int64_t number);
void resp_array(struct buffer *out, size_t count);
void resp_map(struct buffer *out, int protocol, size_t pairs);
void resp_integer(struct buffer *out, int64_t value);
void resp_bulk(struct buffer *out, struct bytes value);
void resp_bulk_text(struct buffer *out, const char *text);
void resp_bulk_number(struct buffer *out, uint64_t value);
void resp_verbatim(struct buffer *out, int protocol, struct bytes text);

/* The message starts with its code, such as ERR. Line ends in it become spaces, so it cannot
 * forge a reply. */
void resp_error(struct buffer *out, const char *format, ...) __attribute__((format(printf, 2, 3)));
void resp_verror(struct buffer *out, const char *format, va_list arguments)
    __attribute__((format(printf, 2, 0)));

void resp_command(struct buffer *out, const struct bytes *words, size_t count);

/* A command from words that single spaces divide, such as "CLUSTER NODES". */
void resp_command_text(struct buffer *out, const char *words);

static inline struct bytes resp_null(int protocol)
{
    return protocol == 3 ? BYTES("_\r\n") : BYTES("$-1\r\n");
}

static inline struct bytes resp_null_array(int protocol)
{
    return protocol == 3 ? BYTES("_\r\n") : BYTES("*-1\r\n");
}

#define RESP_OK BYTES("+OK\r\n")
#define RESP_PING BYTES("*1\r\n$4\r\nPING\r\n")

/* For "%.*s": at most 128 bytes of a client's text, as a server quotes it in errors. */
#define RESP_QUOTE(text) (int)MIN_OF((text).length, 128), (text).data
