/* Telling the text in a key from its other bytes. No I/O. */
#pragma once

#include "base/bytes.h"

/* The length of the character that `text` begins with, or 0 if it does not begin with well-formed UTF-8. */
size_t utf8_decode(struct bytes text, uint32_t *character);

/* Whether it acts on a display instead of being shown: C0, DEL, C1, line separators and marks of direction.
 */
bool utf8_is_control(uint32_t character);
