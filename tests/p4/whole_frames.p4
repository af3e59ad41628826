// The same, with what needs all of a frame: recirculation, truncation and a checksum of the payload.

#define WHOLE_FRAMES
#include "everything.p4"
