# Makes /run/vmlinuz and /run/initrd. $1 is arppath, and $2 the unpacked kernel package.

mkdir -p /run/root/bin /run/root/modules
cd /run/root
mkdir dev proc run sys
cp "$2"/boot/vmlinuz-* /run/vmlinuz
cp /bin/busybox bin/
strip -o bin/arppath "$1"
ldd bin/* | grep -o '/lib[^ :]*' | sort -u | xargs cp --parents --dereference -t .
/sbin/modprobe --dirname "$2" --set-version "$(ls "$2"/lib/modules)" --show-depends --all \
    virtio_pci virtio_net sch_ingress cls_bpf |
    awk '$1 == "insmod" && !seen[$2]++ { printf "%s modules/%02d.ko\n", $2, NR }' | xargs -L 1 cp

cat > init <<'INIT'
#!/bin/busybox sh
/bin/busybox --install -s /bin
export PATH=/bin
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
mount -t bpf bpf /sys/fs/bpf
for module in /modules/*; do insmod "$module"; done
stty -echo
echo @status 0
while read -r line; do eval "$line"; echo @status $?; done
INIT
chmod +x init
find . | cpio --quiet --create --format newc > /run/initrd
