/* Assertions for the test programs. */
#ifndef CHECK_H
#define CHECK_H

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <tommy.h>

#define PATIENCE_MS 20000

#define CHECK(condition) check(condition, #condition, __LINE__)
#define OK(call) CHECK((call) == TOMMY_OK)
/* The call fails with this code, and its message holds this text. */
#define FAILS(call, code, text) CHECK((call) == (code) && strstr(tommy_last_error(), text) != NULL)

static inline void check(int holds, const char *what, int line) {
	if (!holds) {
		(void)fprintf(stderr, "line %d: %s\nlast error: %s\n", line, what, tommy_last_error());
		_Exit(1);
	}
}

#endif
