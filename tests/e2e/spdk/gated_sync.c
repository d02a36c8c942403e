/* Preloaded into a process, this watches the flushes of one file. Each adds a line to
 * $GATED_FILE.syncs, and then waits for as long as $GATED_FILE.gate exists. */
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

static void pass_gate(int fd)
{
	const char *file = getenv("GATED_FILE");
	struct stat given, gated;
	char path[PATH_MAX];

	if (!file || fstat(fd, &given) || stat(file, &gated) ||
	    given.st_dev != gated.st_dev || given.st_ino != gated.st_ino)
		return;
	snprintf(path, sizeof(path), "%s.syncs", file);
	int log = open(path, O_WRONLY | O_CREAT | O_APPEND, 0600);
	dprintf(log, "sync\n");
	close(log);
	snprintf(path, sizeof(path), "%s.gate", file);
	while (access(path, F_OK) == 0)
		usleep(1000);
}

int fsync(int fd)
{
	pass_gate(fd);
	return syscall(SYS_fsync, fd);
}

int fdatasync(int fd)
{
	pass_gate(fd);
	return syscall(SYS_fdatasync, fd);
}
