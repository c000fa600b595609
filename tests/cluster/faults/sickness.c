// Preloaded into a node, this makes calls on some paths fail, as a sick disk does.
//
// The file DATA.sick, where DATA is the value of --data, has a line "CALLS ERRNO PART" for each
// fault. It hits the paths under DATA that contain PART. CALLS is "all", or "write" for the calls
// that change something. With an ERRNO of 0 a call hangs until the line is gone.

#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

static char data[PATH_MAX / 2];
static char rules[PATH_MAX];

__attribute__((constructor)) static void find_rules(int count, char **arguments) {
    for (int at = 1; at + 1 < count; at++) {
        if (strcmp(arguments[at], "--data") == 0) {
            snprintf(data, sizeof data, "%s/", arguments[at + 1]);
            snprintf(rules, sizeof rules, "%s.sick", arguments[at + 1]);
        }
    }
}

// The ERRNO of the first rule that hits the call, or -1.
static int rule_for(const char *path, bool writes) {
    if (!path || !data[0] || strncmp(path, data, strlen(data)) != 0) return -1;
    FILE *file = fopen(rules, "re");
    if (!file) return -1;
    char calls[8], part[256];
    int number, found = -1;
    while (found < 0 && fscanf(file, "%7s %d %255s", calls, &number, part) == 3) {
        if ((writes || strcmp(calls, "all") == 0) && strstr(path, part)) found = number;
    }
    fclose(file);
    return found;
}

static bool fails(const char *path, bool writes) {
    int number;
    while ((number = rule_for(path, writes)) == 0) usleep(50000);
    if (number > 0) errno = number;
    return number > 0;
}

int open64(const char *path, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    int mode = va_arg(rest, int);
    va_end(rest);
    return fails(path, (flags & O_ACCMODE) != O_RDONLY) ? -1 : REAL(open64)(path, flags, mode);
}

int statx(int directory, const char *path, int flags, unsigned mask, struct statx *result) {
    return fails(path, false) ? -1 : REAL(statx)(directory, path, flags, mask, result);
}

int unlink(const char *path) { return fails(path, true) ? -1 : REAL(unlink)(path); }

int rename(const char *from, const char *to) {
    return fails(to, true) ? -1 : REAL(rename)(from, to);
}
