// For LD_PRELOAD on Linux: records each call that changes one folder, and brings about a fault at one of them.
//
//   FAULTS_FOLDER  The folder, as a canonical path. A call on anything else passes through.
//   FAULTS_SHADOW  A folder on the same file system. Its `journal` gets a line for each call, which disk.mjs reads.
//   FAULTS_AT      "FAULT BARRIERS WRITES", or unset for none. FAULT is `kill`, `full` or `error`.
//
// A barrier is any call but a write. The fault comes after BARRIERS of them and WRITES further writes, or at the next
// barrier if that is sooner. Random keys make the number of writes vary, so a plain count would not name the same sync twice.
#define _GNU_SOURCE
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <limits.h>
#include <pthread.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define REAL(function) ((__typeof__(&function))dlsym(RTLD_NEXT, #function))

struct file {
    // "." for the folder itself.
    char name[PATH_MAX];
    struct stat64 status;
};

static const char *folder;
static const char *shadow;
static FILE *journal;
static char fault[8];
static long barriers_left;
static long writes_left;
static bool has_struck;
// Held from `begin` to `end`, so that the journal has the calls in the order of their effects.
static pthread_mutex_t turn = PTHREAD_MUTEX_INITIALIZER;

static void require(bool holds, const char *what) {
    if (holds) return;
    perror(what);
    abort();
}

__attribute__((constructor)) static void read_settings(void) {
    // A line goes out in one write, as processes share the journal.
    static char line[1 << 22];
    char path[PATH_MAX];
    const char *at = getenv("FAULTS_AT");
    shadow = getenv("FAULTS_SHADOW");
    require(shadow, "FAULTS_SHADOW");
    require(!at || sscanf(at, "%7s %ld %ld", fault, &barriers_left, &writes_left) == 3, "FAULTS_AT");
    snprintf(path, sizeof path, "%s/journal", shadow);
    journal = fopen(path, "ae");
    require(journal && setvbuf(journal, line, _IOFBF, sizeof line) == 0, path);
    folder = getenv("FAULTS_FOLDER");
}

static bool find_path(const char *path, struct file *file) {
    char resolved[PATH_MAX];
    int before = errno;
    bool exists = folder && realpath(path, resolved) && stat64(resolved, &file->status) == 0;
    errno = before;
    if (!exists || strncmp(resolved, folder, strlen(folder)) != 0) return false;
    const char *rest = resolved + strlen(folder);
    if (*rest != '\0' && *rest != '/') return false;
    strcpy(file->name, *rest ? rest + 1 : ".");
    return true;
}

static bool find_descriptor(int descriptor, struct file *file) {
    char path[32];
    snprintf(path, sizeof path, "/proc/self/fd/%d", descriptor);
    return find_path(path, file);
}

static bool is_due(bool is_write) {
    if (has_struck || !*fault) return false;
    if (barriers_left > 0) {
        barriers_left -= !is_write;
        return false;
    }
    has_struck = !is_write || writes_left-- == 0;
    return has_struck;
}

// Starts a call's line, and gives the error that the call is to fail with, or 0.
static int begin(const char *call, const struct file *file, bool grows) {
    pthread_mutex_lock(&turn);
    bool strikes = is_due(strcmp(call, "write") == 0);
    if (strikes && strcmp(fault, "kill") == 0) raise(SIGKILL);
    fprintf(journal, "%s %s %ju", call, file->name, (uintmax_t)file->status.st_ino);
    if (strikes && strcmp(fault, "error") == 0) return EIO;
    return has_struck && grows && strcmp(fault, "full") == 0 ? ENOSPC : 0;
}

static ssize_t fail(int error) {
    errno = error;
    return -1;
}

static ssize_t end(ssize_t result) {
    int error = errno;
    fprintf(journal, " %s\n", result < 0 ? "failed" : "done");
    require(fflush(journal) == 0, "the journal");
    pthread_mutex_unlock(&turn);
    errno = error;
    return result;
}

static ssize_t write_at(int descriptor, const struct file *file, const void *bytes, size_t count, off64_t offset) {
    int error = begin("write", file, offset + (off64_t)count > file->status.st_size);
    ssize_t written = error ? fail(error) : REAL(pwrite64)(descriptor, bytes, count, offset);
    fprintf(journal, " %jd ", (intmax_t)offset);
    for (ssize_t index = 0; index < written; index++) {
        unsigned char byte = ((const unsigned char *)bytes)[index];
        putc_unlocked("0123456789abcdef"[byte >> 4], journal);
        putc_unlocked("0123456789abcdef"[byte & 15], journal);
    }
    return end(written);
}

ssize_t write(int descriptor, const void *bytes, size_t count) {
    struct file file;
    if (!find_descriptor(descriptor, &file)) return REAL(write)(descriptor, bytes, count);
    ssize_t written = write_at(descriptor, &file, bytes, count, lseek64(descriptor, 0, SEEK_CUR));
    if (written > 0) lseek64(descriptor, written, SEEK_CUR);
    return written;
}

ssize_t pwrite64(int descriptor, const void *bytes, size_t count, off64_t offset) {
    struct file file;
    if (!find_descriptor(descriptor, &file)) return REAL(pwrite64)(descriptor, bytes, count, offset);
    return write_at(descriptor, &file, bytes, count, offset);
}

ssize_t pwrite(int descriptor, const void *bytes, size_t count, off_t offset) {
    return pwrite64(descriptor, bytes, count, offset);
}

int ftruncate64(int descriptor, off64_t length) {
    struct file file;
    if (!find_descriptor(descriptor, &file)) return REAL(ftruncate64)(descriptor, length);
    int error = begin("truncate", &file, length > file.status.st_size);
    fprintf(journal, " %jd", (intmax_t)length);
    return end(error ? fail(error) : REAL(ftruncate64)(descriptor, length));
}

int ftruncate(int descriptor, off_t length) {
    return ftruncate64(descriptor, length);
}

// The journal knows a file by its inode, so no later file may get the number of one that loses its name.
static void keep_inode(const char *path) {
    struct file file;
    char kept[PATH_MAX];
    if (!find_path(path, &file)) return;
    snprintf(kept, sizeof kept, "%s/%ju", shadow, (uintmax_t)file.status.st_ino);
    require(link(path, kept) == 0 || errno == EEXIST, kept);
}

int rename(const char *from, const char *to) {
    struct file file;
    if (!find_path(from, &file)) return REAL(rename)(from, to);
    int error = begin("rename", &file, false);
    keep_inode(to);
    return end(error ? fail(error) : REAL(rename)(from, to));
}

int unlink(const char *path) {
    struct file file;
    if (!find_path(path, &file)) return REAL(unlink)(path);
    int error = begin("unlink", &file, false);
    keep_inode(path);
    return end(error ? fail(error) : REAL(unlink)(path));
}

static void record_names(void) {
    DIR *entries = opendir(folder);
    require(entries, folder);
    for (struct dirent64 *entry; (entry = readdir64(entries));) {
        struct stat64 status;
        if (fstatat64(dirfd(entries), entry->d_name, &status, 0) == 0 && S_ISREG(status.st_mode)) {
            fprintf(journal, " %s=%ju", entry->d_name, (uintmax_t)status.st_ino);
        }
    }
    closedir(entries);
}

// The journal stands for the disk, so the real one is not waited for.
static int record_sync(const struct file *file) {
    int error = begin("sync", file, false);
    if (S_ISDIR(file->status.st_mode)) record_names();
    return end(error ? fail(error) : 0);
}

int fsync(int descriptor) {
    struct file file;
    return find_descriptor(descriptor, &file) ? record_sync(&file) : REAL(fsync)(descriptor);
}

int fdatasync(int descriptor) {
    struct file file;
    return find_descriptor(descriptor, &file) ? record_sync(&file) : REAL(fdatasync)(descriptor);
}
