# Makes /run/vmlinuz and /run/initrd. $1 is arppath, $2 the unpacked kernel package, and $3 the unit.
# The P4 programs in /run/programs go to /programs.
# With $4, which is the unit's configuration, systemd is the first process.

rm -rf /run/root /run/initrd
mkdir -p /run/root/bin /run/root/usr/bin /run/root/modules /run/root/etc/arppath
cd /run/root
mkdir dev proc run sys tmp var
ln -s /run var/run
cp "$2"/boot/vmlinuz-* /run/vmlinuz
cp /bin/busybox bin/
[ ! -d /run/programs ] || cp -r /run/programs .
cp "$(command -v ip)" "$(command -v ethtool)" usr/bin/
strip -o usr/bin/arppath "$1"
/sbin/modprobe --dirname "$2" --set-version "$(ls "$2"/lib/modules)" --show-depends --all \
    virtio_pci virtio_net sch_ingress cls_bpf veth bonding |
    awk '$1 == "insmod" && !seen[$2]++ { printf "%s modules/%02d.ko\n", $2, NR }' | xargs -L 1 cp

cat > bin/console <<'CONSOLE'
#!/bin/sh
export PATH=/bin:/usr/bin SYSTEMD_PAGER= SYSTEMD_COLORS=0
stty -echo
echo @status 0
while read -r line; do eval "$line"; echo @status $?; done
CONSOLE

cat > init <<'INIT'
#!/bin/busybox sh
/bin/busybox --install -s /bin
for module in /modules/*; do insmod "$module"; done
if [ -e /usr/bin/systemd ]; then
    # A unit's sandbox cannot be made from the kernel's own root filesystem.
    mkdir /new; mount -t tmpfs root /new
    cp -a /bin /dev /etc /lib* /proc /run /sys /tmp /usr /var /new
    exec switch_root /new /usr/bin/systemd
fi
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
mount -t bpf bpf /sys/fs/bpf
exec console
INIT

if [ -n "$4" ]; then
    units=etc/systemd/system
    mkdir -p $units/multi-user.target.wants
    cp /lib/systemd/systemd /bin/systemctl usr/bin/
    for target in basic multi-user network network-pre sysinit; do cp /lib/systemd/system/$target.target $units; done
    cp "$3" $units
    echo "$4" > etc/arppath/lan.toml
    echo root:x:0:0::/:/bin/sh > etc/passwd
    echo 0123456789abcdef0123456789abcdef > etc/machine-id
    printf '[Service]\nExecStart=/bin/console\nStandardInput=tty\nTTYPath=/dev/ttyS0\n' > $units/console.service
    ln -s multi-user.target $units/default.target
    ln -s ../console.service $units/multi-user.target.wants/
    ln -s ../arppath@.service $units/multi-user.target.wants/arppath@lan.service
fi

ldd bin/busybox usr/bin/* | grep -o '/\(usr/\)\?lib[^ :]*' | sort -u | xargs cp --parents --dereference -t .
chmod +x init bin/console
find . | cpio --quiet --create --format newc > /run/initrd
