#include "base/buffer.h"

#include "base/memory.h"

#include <stdio.h>

enum {
    SMALLEST_CAPACITY = 128,
    LARGEST_EXACT_CAPACITY = 4096, /* beyond it, growing by small steps would take quadratic time */
};

char *buffer_reserve(struct buffer *buffer, size_t count)
{
    if (!buffer->data || buffer->capacity - buffer->length < count) {
        size_t needed = buffer->length + count;
        size_t ample = MAX_OF(buffer->capacity * 2, (size_t)SMALLEST_CAPACITY);
        buffer->capacity = EXACT_MEMORY && needed <= LARGEST_EXACT_CAPACITY ? needed : MAX_OF(needed, ample);
        buffer->data = memory_resize(buffer->data, buffer->capacity);
    }
    return buffer->data + buffer->length;
}

void buffer_append(struct buffer *buffer, struct bytes bytes)
{
    if (bytes.length == 0)
        return;
    memcpy(buffer_reserve(buffer, bytes.length), bytes.data, bytes.length);
    buffer->length += bytes.length;
}

void buffer_insert(struct buffer *buffer, size_t offset, struct bytes bytes)
{
    buffer_reserve(buffer, bytes.length);
    memmove(buffer->data + offset + bytes.length, buffer->data + offset, buffer->length - offset);
    memcpy(buffer->data + offset, bytes.data, bytes.length);
    buffer->length += bytes.length;
}

void buffer_vprintf(struct buffer *buffer, const char *format, va_list arguments)
{
    va_list again;
    va_copy(again, arguments);
    int length = vsnprintf(NULL, 0, format, arguments);
    if (length > 0) {
        size_t size = (size_t)length + 1;
        (void)vsnprintf(buffer_reserve(buffer, size), size, format, again);
        buffer->length += (size_t)length;
    }
    va_end(again);
}

void buffer_printf(struct buffer *buffer, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    buffer_vprintf(buffer, format, arguments);
    va_end(arguments);
}

void buffer_free(struct buffer *buffer)
{
    free(buffer->data);
    *buffer = (struct buffer){0};
}
