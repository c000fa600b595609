// Preloaded into a daemon, this keeps what a disk would hold after a power cut.
//
// Each fsync or fdatasync saves an image of its file or directory, as it was when the sync began,
// under the inode's number in $POWER_IMAGES/NAME, where NAME is the last part of --data. The image
// of a directory has a line "d|f INODE NAME" for each entry. Nothing else counts as durable.
//
// Renaming $POWER_IMAGES cuts the power of all daemons at one instant: no sync returns after that.

#define _GNU_SOURCE
#include <dirent.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

// A sync takes this long to count, so that an answer that does not wait for it comes first.
#define SYNC_MICROSECONDS 10000

static char images[PATH_MAX / 2];
static pthread_mutex_t one_sync = PTHREAD_MUTEX_INITIALIZER;

static void lose_power(void) {
    for (;;) pause();
}

static void save(int file, int whole_tree, int microseconds);

// Files stay open for good, so that no later one can get the number of one that an image names.
static void list(int directory, FILE *image, int whole_tree) {
    DIR *entries = fdopendir(dup(directory));
    for (struct dirent *entry; (entry = readdir(entries));) {
        if (!strcmp(entry->d_name, ".") || !strcmp(entry->d_name, "..")) continue;
        struct stat status;
        int child = openat(directory, entry->d_name, O_PATH);
        if (child < 0 || fstat(child, &status)) continue;
        char kind = S_ISDIR(status.st_mode) ? 'd' : 'f';
        fprintf(image, "%c %ju %s\n", kind, (uintmax_t)status.st_ino, entry->d_name);
        if (whole_tree) save(child, 1, 0);
        if (kind == 'd') close(child);
    }
    closedir(entries);
}

static void save(int file, int whole_tree, int microseconds) {
    char path[PATH_MAX], draft[PATH_MAX], buffer[1 << 14];
    struct stat status;
    snprintf(path, sizeof path, "/proc/self/fd/%d", file);
    int source = open(path, O_RDONLY);
    if (source < 0 || fstat(source, &status)) abort();

    snprintf(draft, sizeof draft, "%s/%ju.draft", images, (uintmax_t)status.st_ino);
    FILE *image = fopen(draft, "w");
    if (!image) lose_power();
    if (S_ISDIR(status.st_mode)) {
        list(source, image, whole_tree);
        close(source);
    } else {
        for (ssize_t count; (count = read(source, buffer, sizeof buffer)) > 0;)
            fwrite(buffer, 1, count, image);
    }
    if (fclose(image)) abort();

    if (microseconds) usleep(microseconds);
    snprintf(path, sizeof path, "%s/%ju", images, (uintmax_t)status.st_ino);
    if (rename(draft, path)) lose_power();
}

int fsync(int file) {
    pthread_mutex_lock(&one_sync);
    save(file, 0, SYNC_MICROSECONDS);
    pthread_mutex_unlock(&one_sync);
    return 0;
}

int fdatasync(int file) {
    return fsync(file);
}

// A daemon starts only on a new directory or after a cut, so all that it finds is durable.
__attribute__((constructor)) static void start(int count, char **arguments) {
    struct rlimit files;
    getrlimit(RLIMIT_NOFILE, &files);
    files.rlim_cur = files.rlim_max;
    setrlimit(RLIMIT_NOFILE, &files);

    for (int position = 1; position < count; position++) {
        if (strcmp(arguments[position - 1], "--data")) continue;
        const char *data = arguments[position];
        snprintf(images, sizeof images, "%s/%s", getenv("POWER_IMAGES"), basename(strdup(data)));
        if (mkdir(images, 0700)) abort();
        save(open(dirname(strdup(data)), O_PATH), 0, 0);
        if (!access(data, F_OK)) save(open(data, O_PATH), 1, 0);
    }
}
