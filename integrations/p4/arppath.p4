// The ArpPath extern. Include this after v1model.p4, and compile with --emit-externs.
//
// A program that has one makes the switch send Hellos, and repair paths. Call it from ingress.

#ifndef ARPPATH_P4
#define ARPPATH_P4

extern ArpPath {
    // The switch has one path table, whose size is that of --table-size.
    ArpPath(bit<64> size);

    // Races for the source `addr` on `port`. The first copy of a flood gets a multicast group of
    // all the other ports, and a late one is marked to be dropped.
    void flood(in bit<48> addr, in bit<9> port, in bit<16> ethType);

    // Sets the egress port to that of the path to `addr`. With no path, the frame waits for a repair.
    void forward(in bit<48> addr);

    // Confirms the path to `addr` on `port`, for an ARP Reply or a Neighbour Advertisement.
    void path_reply(in bit<48> addr, in bit<9> port);

    // How many addresses the table has.
    void num_entries(out bit<32> n);
}

#endif
