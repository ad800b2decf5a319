"""Write digit.gif, in which a digit moves across the picture and comes back the same way, and its first frame."""

from PIL import Image
from torchvision.transforms.functional import to_pil_image

from tpc_lightning.datamodules import MNISTDataModule

digit = to_pil_image(MNISTDataModule(root=None, length=2, seed=1).stored[0, 0])  # from those in the package
frames = []
for place in [*range(0, 21, 4), *range(16, -1, -4)]:
    frames.append(Image.new("L", (48, 48)))
    frames[-1].paste(digit, (place, place))
frames[0].save("digit.gif", save_all=True, append_images=frames[1:], duration=150, loop=0)
frames[0].save("first.png")
print(f"wrote digit.gif, with {len(frames)} frames, and first.png")
