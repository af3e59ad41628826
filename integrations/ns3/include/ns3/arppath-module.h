#ifndef ARPPATH_MODULE_H
#define ARPPATH_MODULE_H

#include "ns3/arppath-helper.h"
#include "ns3/arppath-net-device.h"
#include "ns3/full-duplex-helper.h"
#include "ns3/full-duplex-net-device.h"

#endif
