/* The arppath switch as a library: the same pipeline and control logic as in the kernel, with no
 * I/O and no clock. Link with libarppath_c.a.
 *
 * Tell a switch what happens and when. After each such call, take its events until there are none,
 * and call arppath_tick() by arppath_deadline(). Times are nanoseconds that never go back. Ports
 * are from 1 to 254.
 *
 * A negative result is an error. It has changed nothing, and arppath_error() explains it. A pointer
 * must be null, which is an error, or valid. Calls from several threads take turns. */

#ifndef ARPPATH_H
#define ARPPATH_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C"
{
#endif

#define ARPPATH_VERSION 1

enum arppath_result
{
    ARPPATH_INVALID = -1, /* An argument is wrong, or names what does not exist. */
    ARPPATH_BROKEN = -2,  /* A fault in the library. Free the switch. */
};

/* The text of this thread's last error. It lasts until the next. */
const char* arppath_error(void);

/* docs/reference.md has the meanings and the ranges. */
struct arppath_config
{
    uint32_t version; /* ARPPATH_VERSION */
    uint32_t table_size;
    uint64_t device_id;
    uint64_t seed; /* Decides every random choice. Each switch needs its own. */
    uint64_t lock_time;
    uint64_t learn_time;
    uint64_t hello_interval;
    uint32_t proxy;
};

/* Gives a switch's handle, which is positive and never used again. */
int64_t arppath_new(const struct arppath_config* config, uint64_t now);
int64_t arppath_free(int64_t handle);

/* A port starts with a carrier. `mac` has 6 bytes. `networks` is "", or such as "vlan=10",
 * "trunk=10,20:native=10" or "tenant=7". */
int64_t arppath_add_port(
    int64_t handle, uint64_t now, uint32_t port, const uint8_t* mac, const char* networks);
int64_t arppath_set_carrier(int64_t handle, uint64_t now, uint32_t port, uint32_t is_up);
/* Flows spread over parallel links by their speeds. 0 is a speed that is not known. */
int64_t arppath_set_speed(int64_t handle, uint64_t now, uint32_t port, uint64_t bits_per_second);
/* Has the switch spread flows over all the paths with the fewest links, or stop that. */
int64_t arppath_set_multipath(int64_t handle, uint64_t now, uint32_t is_on);

/* Frames have 14 to 65,535 bytes and no FCS. Gives 1 if the frame is a host's and the switch may
 * send it later, and else 0. */
int64_t arppath_receive(
    int64_t handle, uint64_t now, uint32_t port, const uint8_t* frame, size_t len);
/* Sends a controller's frame, which meets no rules. */
int64_t arppath_packet_out(
    int64_t handle, uint64_t now, uint32_t port, const uint8_t* frame, size_t len);
int64_t arppath_tick(int64_t handle, uint64_t now);
int64_t arppath_deadline(int64_t handle);

enum arppath_event_kind
{
    ARPPATH_SEND = 1,
    ARPPATH_DROP = 2,
    ARPPATH_PACKET_IN = 3,
    /* From a P4 program. `reason` is the digest's name, and `frame` is text such as "0x2a 0x1". */
    ARPPATH_DIGEST = 4,
};

/* Pointers in this and in arppath_rule last until the next call with the same handle. */
struct arppath_event
{
    uint32_t kind;
    uint32_t port; /* Where to send the frame, or where it came from. */
    const uint8_t* frame;
    size_t len;
    const char* reason; /* Of a drop, such as "lost_race". */
};

/* Gives 1, or 0 if there is none. */
int64_t arppath_next_event(int64_t handle, struct arppath_event* event);

/* Takes the words of docs/rules.md. Gives the rule's id, or 0 for a default. */
int64_t arppath_add_rule(int64_t handle, const char* words);
/* Takes an id in decimal, or the words. */
int64_t arppath_remove_rule(int64_t handle, const char* which);
/* Sets what "spread GROUP" chooses from. A port that is given twice has twice the weight. */
int64_t arppath_set_group(int64_t handle, uint32_t group, const uint32_t* ports, size_t count);

struct arppath_rule
{
    uint32_t id; /* 0 for a default, like the priority. */
    uint32_t priority;
    uint64_t frames;
    uint64_t bytes;
    const char* words;
};

/* Writes up to `room` rules in the order that they are tried, and gives how many there are. With no
 * room, `rules` may be null. */
int64_t arppath_rules(int64_t handle, struct arppath_rule* rules, size_t room);

struct arppath_path
{
    uint8_t mac[6];
    uint16_t vlan;
    uint32_t port;
    uint32_t is_confirmed;
};

/* Likewise for the learned paths, by address. */
int64_t arppath_paths(int64_t handle, uint64_t now, struct arppath_path* paths, size_t room);

/* Gives the switch a P4 program in the place of its pipeline, before it has any port. `json` is
 * what p4c writes for BMv2, and `commands` has any number of lines for simple_switch_CLI. The CPU
 * port is 255. */
int64_t arppath_load_p4(int64_t handle,
                        uint64_t now,
                        const char* json,
                        size_t json_len,
                        const char* commands,
                        size_t commands_len);
/* Takes one more such line. The answer lasts like an event's pointers. */
int64_t arppath_p4_command(int64_t handle, uint64_t now, const char* line, const char** answer);
/* Gives the program a frame from the CPU port. */
int64_t arppath_p4_packet_out(int64_t handle, uint64_t now, const uint8_t* frame, size_t len);
/* Sets what the program reads in enq_qdepth and deq_qdepth for a port. */
int64_t arppath_p4_set_queue_depth(int64_t handle, uint32_t port, uint32_t frames);

#ifdef __cplusplus
}
#endif

#endif
